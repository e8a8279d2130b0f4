/* The real ingest, router and output between scripted exporters and pretend links, on a clock that
 * the test moves. What a link is sent goes through a second ingest, as its collector. */
#pragma once

#include "weir/route/router.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

/* Runs all tests, or the one named on the command line. */
#define TEST_MAIN(...)                                    \
    int main(int argc, char **argv)                       \
    {                                                     \
        const struct CMUnitTest tests[] = {__VA_ARGS__};  \
        if (argc > 1)                                     \
            cmocka_set_test_filter(argv[1]);              \
        return cmocka_run_group_tests(tests, NULL, NULL); \
    }
#define TEST(name) cmocka_unit_test(name)
#define RIG_TEST(name) cmocka_unit_test_setup_teardown(name, rig_setup, rig_teardown)

/* Seeded, so a failure repeats. */
uint64_t random_below(uint64_t *seed, uint64_t limit);

/* "8/4 9:12235/2 82/v"; scope fields come before a "|". The caller releases it. */
struct layout *layout_from(const char *text);

/* Sets, for a message in the making. */
void put_template(struct buffer *sets, uint16_t id, const struct layout *layout);
void put_set(struct buffer *sets, uint16_t id, struct bytes body);
void put_message(struct buffer *out, struct header header, struct bytes sets);

struct fake_link {
    struct link link;
    struct rig *rig;
    bool reachable; /* an attempt to open succeeds */
    bool frozen;    /* it takes messages but acknowledges none, and they never arrive */
    bool answering;
    bool opening, open;
    size_t attempts;
    mono_ms last_attempt;
    uint64_t acknowledged;
    size_t largest_message;
    struct ingest *collector;
    struct session *session;
    struct buffer flows; /* every flow record that has arrived, end to end */
    uint16_t last_template;
    uint32_t rate;       /* by the latest options record of the layout "144/4 | 34/4" */
    struct buffer rates; /* that rate as each flow arrived, four bytes each */
};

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
    struct header header; /* of the next message */
};

int rig_setup(void **state);
int rig_teardown(void **state);

/* After changing any settings. */
void rig_start(struct rig *rig, size_t collectors, bool reliable);
void rig_wait(struct rig *rig, mono_ms duration);
void rig_break(struct rig *rig, size_t link);

void exporter_sends(struct rig *rig, struct bytes sets);
void exporter_defines(struct rig *rig, uint16_t id, const char *fields);

/* Records of four bytes that count up from `first`. */
void exporter_counts(struct rig *rig, uint16_t id, uint32_t first, uint32_t count);
void assert_counted(const struct fake_link *link, uint32_t first, uint32_t count);
uint64_t undecoded(const struct rig *rig, enum undecoded reason);
