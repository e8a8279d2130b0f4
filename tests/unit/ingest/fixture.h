/* An ingest on its own, with a sink that writes down what it gets. Unlike the rig, it lets a test choose the
 * exporter's address and see each record before any route or output. */
#pragma once

#include "wire/hex.h"

#include "weir/ingest/ingest.h"

#include <stdlib.h>

/* These template sets define ID 256 or 257 as one octetDeltaCount of four bytes. */
#define TEMPLATE_256 "0002(0100 0001 0001 0004)"
#define TEMPLATE_257 "0002(0101 0001 0001 0004)"
#define V9_TEMPLATE_256 "0000(0100 0001 0001 0004)"

/* This set defines ID 258 as a samplingInterval of two bytes, in the scope of an interface of two bytes. */
#define OPTIONS_TEMPLATE_258 "0003(0102 0002 0001 000a 0002 0022 0002)"

struct fixture {
    struct ingest_settings settings; /* a test may change them before its first message */
    struct ingest *ingest;
    mono_ms now;
    struct endpoint from;  /* of the next datagram */
    struct header header;  /* of the next message */
    struct buffer records; /* " ID:HEX" for each record since assert_records */
    struct buffer json;    /* the latest record */
};

static inline void fixture_take_records(void *owner, struct in_template *in_template,
                                        const struct batch *batch, bool derived)
{
    struct fixture *f = owner;
    const struct json_meta meta = {.domain = in_template->domain->key.id,
                                   .template_id = in_template->id,
                                   .lists = in_domain_layouts(in_template->domain)};
    for (size_t i = 0; i < batch->count; i++) {
        struct bytes record = batch_record(batch, i);
        buffer_printf(&f->records, " %s%u:", derived ? "derived " : "", in_template->id);
        for (size_t at = 0; at < record.len; at++)
            buffer_printf(&f->records, "%02x", record.data[at]);
        buffer_clear(&f->json);
        json_put_line(&f->json, &meta, batch->layout, record);
    }
}

/* Replaces the ingest with an empty one, as a restart of weir does. */
static inline void restart(struct fixture *f)
{
    ingest_free(f->ingest);
    f->ingest = ingest_new(&f->settings, (struct ingest_sink){.records = fixture_take_records, .owner = f});
    assert_non_null(f->ingest);
}

static inline int fixture_setup(void **state)
{
    struct fixture *f = *state = calloc(1, sizeof *f);
    f->settings = (struct ingest_settings){.name = "listener",
                                           .template_lifetime = SECONDS(5400),
                                           .hold = SECONDS(1800),
                                           .sessions = 100,
                                           .sessions_per_source = 100,
                                           .templates = 100};
    f->now = SECONDS(10000);
    f->from = (struct endpoint){{.bytes = {192, 0, 2, 1}, .len = 4}, 50000};
    f->header = (struct header){.version = VERSION_IPFIX, .export_ms = 1700000000000};
    restart(f);
    return 0;
}

/* Also checks that the test has looked at every record, and that no session or held set stays counted. */
static inline int fixture_teardown(void **state)
{
    struct fixture *f = *state;
    ingest_finish(f->ingest);
    assert_string_equal(buffer_text(&f->records), "");
    assert_int_equal(ingest_counters(f->ingest)->sessions, 0);
    assert_int_equal(ingest_counters(f->ingest)->held_sets, 0);
    ingest_free(f->ingest);
    buffer_free(&f->records);
    buffer_free(&f->json);
    free(f);
    return 0;
}

#define INGEST_TEST(name) cmocka_unit_test_setup_teardown(name, fixture_setup, fixture_teardown)

static inline const struct ingest_counters *counters(const struct fixture *f)
{
    return ingest_counters(f->ingest);
}

/* Receives a datagram of the fixture's header and these sets, which are in hex. */
static inline void receive(struct fixture *f, const char *sets)
{
    struct buffer message = {0};
    put_message(&message, f->header, hex(sets));
    ingest_datagram(f->ingest, &f->from, buffer_bytes(&message), f->now);
    buffer_free(&message);
}

/* Works like receive, with this sequence number. */
static inline void receive_numbered(struct fixture *f, uint32_t sequence, const char *sets)
{
    f->header.sequence = sequence;
    receive(f, sets);
}

/* Works like receive, on one stream of a connection. */
static inline void receive_on(struct fixture *f, struct session *session, uint16_t stream, const char *sets)
{
    struct buffer message = {0};
    put_message(&message, f->header, hex(sets));
    session_receive(session, stream, buffer_bytes(&message), f->now);
    buffer_free(&message);
}

/* Opens a connection from the fixture's address. Returns NULL if the ingest has no room for it. */
static inline struct session *open_connection(struct fixture *f)
{
    return session_open(f->ingest, &(struct peer){.endpoint = f->from}, f->now);
}

/* Moves the clock forward and runs the timers once. */
static inline void pass_time(struct fixture *f, mono_ms duration)
{
    f->now += duration;
    ingest_tick(f->ingest, f->now);
}

/* Checks the records since the last call, such as "256:00000001 256:00000002". It is a macro so that a
 * failure names the line of the test. */
#define assert_records(f, expected)                                                         \
    do {                                                                                    \
        assert_string_equal(buffer_text(&(f)->records) + ((f)->records.len > 0), expected); \
        buffer_clear(&(f)->records);                                                        \
    } while (0)
