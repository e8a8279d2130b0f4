/* The rig of the unit tests. It runs the real ingest, router and output between a scripted exporter and
 * fake links, on a clock that the test moves. Each link passes its messages to a second ingest, which acts
 * as the collector. */
#pragma once

#include "weir/route/router.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

/* Defines main, which runs all tests, or the one that is named on the command line. */
#define TEST_MAIN(...)                                    \
    int main(int argc, char **argv)                       \
    {                                                     \
        const struct CMUnitTest tests[] = {__VA_ARGS__};  \
        if (argc > 1)                                     \
            cmocka_set_test_filter(argv[1]);              \
        return cmocka_run_group_tests(tests, NULL, NULL); \
    }
#define TEST(name) cmocka_unit_test(name)

/* Lists a test that gets a fresh struct rig in `*state`. */
#define RIG_TEST(name) cmocka_unit_test_setup_teardown(name, rig_setup, rig_teardown)

/* Returns a pseudo-random number below `limit`, and advances `*seed`. The same seed gives the same
 * numbers, so a failure can be repeated. */
uint64_t random_below(uint64_t *seed, uint64_t limit);

/* Makes a layout from text such as "8/4 9:12235/2 82/v". Each field is [ENTERPRISE:]ELEMENT/LENGTH, and
 * "v" means variable length. Scope fields come before a "|". The caller releases the layout. */
struct layout *layout_from(const char *text);

/* Appends a Template Set, or an Options Template Set if the layout has scope fields. */
void put_template(struct buffer *sets, uint16_t id, const struct layout *layout);

/* Appends a set with this ID and body. */
void put_set(struct buffer *sets, uint16_t id, struct bytes body);

/* Appends an IPFIX or NetFlow v9 message that holds `sets`. */
void put_message(struct buffer *out, struct header header, struct bytes sets);

/* A link without a socket, and the collector at its other end. */
struct fake_link {
    struct link link;
    struct rig *rig;
    bool reachable; /* an attempt to open succeeds */
    bool frozen;    /* it takes messages but acknowledges none, and they never arrive */
    bool answering; /* it reports that the peer is alive, even while frozen */
    bool opening, open;
    size_t attempts; /* to open it */
    mono_ms last_attempt;
    uint64_t acknowledged;
    size_t largest_message;
    struct ingest *collector;
    struct session *session;
    struct buffer flows;    /* every flow record that has arrived, end to end */
    uint16_t last_template; /* the Template ID of the latest flow */
    uint32_t rate;          /* from the latest options record of the layout "144/4 | 34/4" */
    struct buffer rates;    /* that rate as each flow arrived, four bytes each */
};

/* One listener, one route and one output. A test may change the settings before rig_start. */
struct rig {
    struct instant now;
    struct ingest_settings listener, collector;
    struct output_settings output_settings;
    struct route route;
    struct config config;
    struct registry *registry;
    struct output *output;
    struct router *router;
    struct ingest *ingest;
    struct fake_link links[2];
    struct header header; /* of the exporter's next message */
};

/* Puts a rig with default settings in `*state`. Both links are reachable. */
int rig_setup(void **state);

/* Frees a started rig. It fails the test unless every accepted flow has either arrived or been counted as
 * dropped, and the collectors could read all that they got. */
int rig_teardown(void **state);

/* Makes the output, the router and the ingest, with one or two collectors. Change any settings before this
 * call. */
void rig_start(struct rig *rig, size_t collectors, bool reliable);

/* Moves the clock forward, and runs all that falls due on the way. It does not sleep. */
void rig_wait(struct rig *rig, mono_ms duration);

/* Tells the output that the link with this index has broken. */
void rig_break(struct rig *rig, size_t link);

/* Gives the listener one datagram, made of `rig->header` and `sets`. */
void exporter_sends(struct rig *rig, struct bytes sets);

/* Sends a template. `fields` is text for layout_from. */
void exporter_defines(struct rig *rig, uint16_t id, const char *fields);

/* Sends `count` records of four bytes, whose values count up from `first`. */
void exporter_counts(struct rig *rig, uint16_t id, uint32_t first, uint32_t count);

/* Asserts that the link has got exactly the records of exporter_counts with these arguments, in order. */
void assert_counted(const struct fake_link *link, uint32_t first, uint32_t count);

/* Returns the listener's `undecoded` counter for this reason. */
uint64_t undecoded(const struct rig *rig, enum undecoded reason);
