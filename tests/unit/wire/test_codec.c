/* Tests the codec with seeded random input: valid records come out unchanged, and malformed ones do no
 * harm. */
#include "rig.h"

#include "weir/wire/protocol/framer.h"
#include "weir/wire/protocol/template_record.h"

/* Makes a layout of elements that weir does not convert, including a string, so their bytes must pass
 * unchanged. */
static struct layout *random_layout(uint64_t *seed, bool options)
{
    static const element_id elements[] = {1,
                                          2,
                                          4,
                                          7,
                                          8,
                                          27,
                                          56,
                                          82,
                                          152,
                                          210,
                                          313,
                                          20000,
                                          ELEMENT(9, 12235),
                                          ELEMENT(PEN_REVERSE, 1),
                                          ELEMENT(PEN_NETFLOW9, 7233)};
    size_t count = 1 + random_below(seed, 24);
    struct layout *layout = layout_new(count, options ? 1 + random_below(seed, count) : 0);
    for (size_t i = 0; i < count; i++) {
        layout->fields[i].element = elements[random_below(seed, COUNT_OF(elements))];
        layout->fields[i].length =
            random_below(seed, 12) ? (uint16_t)(!i + random_below(seed, 20)) : VARIABLE_LENGTH;
    }
    layout_seal(layout);
    return layout;
}

static void put_random_bytes(uint64_t *seed, size_t count, struct buffer *out)
{
    while (count--)
        buffer_put_uint(out, 1, random_below(seed, 256));
}

/* Appends `count` bytes of well-formed UTF-8. */
static void put_random_text(uint64_t *seed, size_t count, struct buffer *out)
{
    for (size_t step; count; count -= step) {
        step = count > 1 ? 1 + random_below(seed, 2) : 1;
        buffer_put_uint(out, step, step == 1 ? random_below(seed, 128) : 0xc380 + random_below(seed, 64));
    }
}

/* Appends a record to `sent`, and the same without the element `removed` to `expected`. */
static void put_random_record(uint64_t *seed, const struct layout *layout, element_id removed,
                              struct buffer *sent, struct buffer *expected)
{
    for (const struct field *field = layout->fields; field < layout->fields + layout->count; field++) {
        size_t start = sent->len, length = field->length;
        if (length == VARIABLE_LENGTH) {
            length = random_below(seed, random_below(seed, 8) ? 20 : 300);
            bool long_prefix = length >= 255 || !random_below(seed, 4);
            buffer_put_uint(sent, long_prefix ? 3 : 1, 0xff0000 | length);
        }
        (field->type == TYPE_string ? put_random_text : put_random_bytes)(seed, length, sent);
        if (field->element != removed && sent->len > start)
            buffer_put(expected, sent->data + start, sent->len - start);
    }
}

static void templates_survive_writing_and_reading(void **state)
{
    (void)state;
    for (uint64_t round = 0; round < 2000; round++) {
        uint64_t seed = round << 32;
        struct layout *layout = random_layout(&seed, round % 2);
        struct buffer sets = {0};
        put_template(&sets, (uint16_t)(256 + round), layout);
        struct bytes body = buffer_bytes(&sets);
        struct set set;
        struct template_record record;
        assert_true(message_next_set(&body, VERSION_IPFIX, &set));
        assert_true(template_record_next(&set, VERSION_IPFIX, &record));
        assert_int_equal(record.action, TEMPLATE_DEFINE);
        assert_int_equal(record.id, 256 + round);
        assert_true(layout_equal(record.layout, layout));
        assert_int_equal(set.body.len + body.len, 0);
        layout_unref(record.layout);
        layout_unref(layout);
        buffer_free(&sets);
    }
}

/* Sends random records, and checks that they arrive without the element `removed`. It uses few template IDs,
 * so an ID is redefined while records of its old layout are still queued. */
static void pass_random_records(struct rig *rig, element_id removed)
{
    struct buffer expected = {0}, records = {0}, sets = {0};
    for (uint64_t round = 0; round < 1500; round++) {
        uint64_t seed = round << 32;
        uint16_t id = (uint16_t)(256 + random_below(&seed, 3));
        struct layout *layout = random_layout(&seed, false);
        buffer_clear(&records);
        buffer_clear(&sets);
        for (uint64_t count = 1 + random_below(&seed, 100); count-- && records.len < 50000;)
            put_random_record(&seed, layout, removed, &records, &expected);
        put_random_bytes(&seed, random_below(&seed, size_min(layout->min_length, 4)), &records); /* padding */
        put_template(&sets, id, layout);
        put_set(&sets, id, buffer_bytes(&records));
        exporter_sends(rig, buffer_bytes(&sets));
        rig->output_settings.max_message = 64 + random_below(&seed, 3000);
        rig_wait(rig, (mono_ms)random_below(&seed, 30));
        layout_unref(layout);
    }
    rig_wait(rig, SECONDS(10));
    assert_int_equal(rig->links[0].flows.len, expected.len);
    assert_memory_equal(rig->links[0].flows.data, expected.data, expected.len);
    buffer_free(&expected);
    buffer_free(&records);
    buffer_free(&sets);
}

static void records_survive_decoding_and_encoding(void **state)
{
    struct rig *rig = *state;
    rig_start(rig, 1, true);
    pass_random_records(rig, 0);
    assert_int_equal(ingest_counters(rig->links[0].collector)->lost_upstream, 0);
}

static void removing_a_field_leaves_the_other_bytes(void **state)
{
    struct rig *rig = *state;
    /* These are static because the teardown still reads the route. */
    static struct field_name name = {.count = 1, .elements = {82}};
    static struct step step = {.ops = &step_remove, .fields = {&name, 1}};
    rig->route.steps = &step;
    rig->route.step_count = 1;
    rig_start(rig, 1, false);
    pass_random_records(rig, 82);
    ingest_finish(rig->ingest);
}

static void put_malformed_sets(uint64_t *seed, enum version version, struct buffer *sets)
{
    static const char *const layouts[] = {
        "1/4 293/v 292/v", "291/v 22/4 21/2 158/3",  "145/2 | 173/8 149/1 160/8", "292/9 82/v 9:1/v",
        "7/2 292/v 145/4", "1/0 | 34/4 287/2 145/1", "291/12 293/v 22/4",         "149/4 | 293/v 145/2"};
    for (uint64_t count = 1 + random_below(seed, 4); count--;) {
        uint16_t id = (uint16_t)(256 + random_below(seed, 3));
        size_t start = sets->len;
        if (!random_below(seed, 4)) {
            struct layout *layout = layout_from(layouts[random_below(seed, COUNT_OF(layouts))]);
            put_template(sets, id, layout);
            if (version == VERSION_NETFLOW9)
                sets->data[start + 1] = layout->scope_count > 0;
            layout_unref(layout);
        } else {
            /* Small numbers and template IDs make plausible lengths and lists. */
            static const uint8_t likely[] = {0, 0, 1, 1, 1, 2, 3, 4, 5, 8, 12, 35, 36, 37, 255};
            uint8_t body[120];
            for (size_t i = 0; i < sizeof body; i++)
                body[i] = likely[random_below(seed, sizeof likely)];
            put_set(sets, id, (struct bytes){body, random_below(seed, sizeof body)});
        }
        if (!random_below(seed, 10))
            sets->data[start + random_below(seed, sets->len - start)] = (uint8_t)random_below(seed, 256);
    }
}

/* The rig's teardown checks that the collector could decode all of it. */
static void whatever_comes_in_valid_ipfix_goes_out(void **state)
{
    struct rig *rig = *state;
    struct buffer sets = {0};
    rig->listener.reliable = true;
    rig->output_settings.unique_domains = true;
    rig_start(rig, 1, true);
    for (uint64_t round = 0; round < 60000; round++) {
        uint64_t seed = round << 32;
        rig->header.version = round % 4 ? VERSION_IPFIX : VERSION_NETFLOW9;
        buffer_clear(&sets);
        put_malformed_sets(&seed, rig->header.version, &sets);
        exporter_sends(rig, buffer_bytes(&sets));
        rig_wait(rig, (mono_ms)random_below(&seed, 100));
    }
    buffer_free(&sets);
    assert_true(ingest_counters(rig->links[0].collector)->records[KIND_FLOW] > 10000);
    assert_true(ingest_counters(rig->links[0].collector)->records[KIND_OPTIONS] > 1000);
    assert_true(ingest_counters(rig->ingest)->rejected[REJECT_RECORD_OVERRUN] > 1000);
}

static void append_message(void *owner, struct bytes message)
{
    buffer_put_uint(owner, 4, message.len);
    buffer_put(owner, message.data, message.len);
}

static void a_stream_gives_the_same_messages_however_it_is_cut(void **state)
{
    (void)state;
    for (uint64_t round = 0; round < 300; round++) {
        uint64_t seed = round << 32;
        struct buffer stream = {0}, expected = {0}, got = {0}, sets = {0}, body = {0};
        for (int count = 0; count < 20; count++) {
            size_t start = stream.len;
            buffer_clear(&sets);
            for (uint64_t n = random_below(&seed, 4); n--; buffer_clear(&body)) {
                put_random_bytes(&seed, random_below(&seed, 200), &body);
                put_set(&sets, (uint16_t)(256 + random_below(&seed, 9)), buffer_bytes(&body));
            }
            put_message(&stream, (struct header){.version = (uint16_t)(9 + random_below(&seed, 2))},
                        buffer_bytes(&sets));
            append_message(&expected, bytes_skip(buffer_bytes(&stream), start));
        }
        struct framer framer = {0};
        struct message_sink sink = {append_message, &got};
        for (struct bytes rest = buffer_bytes(&stream); rest.len;) {
            size_t length = size_min(1 + random_below(&seed, 1 + round * 5), rest.len);
            assert_int_equal(framer_push(&framer, (struct bytes){rest.data, length}, sink), REJECT_NONE);
            rest = bytes_skip(rest, length);
        }
        assert_int_equal(framer_finish(&framer, sink), REJECT_NONE);
        assert_int_equal(got.len, expected.len);
        assert_memory_equal(got.data, expected.data, got.len);
        framer_free(&framer);
        struct buffer *all[] = {&stream, &expected, &got, &sets, &body};
        for (size_t i = 0; i < COUNT_OF(all); i++)
            buffer_free(all[i]);
    }
}

TEST_MAIN(TEST(templates_survive_writing_and_reading), RIG_TEST(records_survive_decoding_and_encoding),
          RIG_TEST(removing_a_field_leaves_the_other_bytes), RIG_TEST(whatever_comes_in_valid_ipfix_goes_out),
          TEST(a_stream_gives_the_same_messages_however_it_is_cut))
