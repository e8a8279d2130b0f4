/* Tests how a byte stream is cut into IPFIX, NetFlow v9 and NetFlow v5 messages. */
#include "hex.h"

#include "weir/wire/protocol/framer.h"

#define IPFIX "000a(6553f100 00000000 00000001 0100(00090005 000a0009))"
#define V9_HEADER "0009 0001 00001000 6553f100 00000000 00000001"
#define V9_SET "0100(000a0010 00050001)" /* the data looks like headers on purpose */
#define SIXTEEN_BYTES "00090001 000a0010 00050001 00000000"
#define V5 "0005 0001 00001000 6553f100 00000000 00000000 0000 0000" SIXTEEN_BYTES SIXTEEN_BYTES SIXTEEN_BYTES

/* Every message that the framer has delivered, each written as "ffff(MESSAGE)". */
static struct buffer delivered;
#define MESSAGE(content) "ffff(" content ")"

static void append_message(void *owner, struct bytes message)
{
    put_set(owner, 0xffff, message);
}

static const struct message_sink sink = {append_message, &delivered};

static void assert_delivered(const char *messages)
{
    assert_hex(buffer_bytes(&delivered), messages);
    buffer_free(&delivered);
}

static void push(struct framer *framer, struct bytes data)
{
    assert_int_equal(framer_push(framer, data, sink), REJECT_NONE);
}

static void a_stream_of_all_versions_can_be_cut_at_any_two_bytes(void **state)
{
    (void)state;
    struct bytes stream = hex(IPFIX V9_HEADER V9_SET V9_SET V5 V9_HEADER V9_SET IPFIX V9_HEADER V9_SET);
    struct bytes expected = hex(MESSAGE(IPFIX) MESSAGE(V9_HEADER V9_SET V9_SET) MESSAGE(V5)
                                    MESSAGE(V9_HEADER V9_SET) MESSAGE(IPFIX) MESSAGE(V9_HEADER V9_SET));
    for (size_t first = 0; first <= stream.len; first++) {
        for (size_t second = first; second <= stream.len; second++) {
            struct framer framer = {0};
            push(&framer, (struct bytes){stream.data, first});
            push(&framer, (struct bytes){stream.data + first, second - first});
            push(&framer, bytes_skip(stream, second));
            assert_int_equal(framer_finish(&framer, sink), REJECT_NONE);
            if (!bytes_equal(buffer_bytes(&delivered), expected))
                fail_msg("wrong messages after cuts at %zu and %zu", first, second);
            buffer_free(&delivered);
            framer_free(&framer);
        }
    }
}

static void a_message_with_a_length_is_delivered_at_its_last_byte(void **state)
{
    (void)state;
    static const char *const messages[][2] = {{IPFIX, MESSAGE(IPFIX)}, {V5, MESSAGE(V5)}};
    struct framer framer = {0};
    for (size_t i = 0; i < COUNT_OF(messages); i++) {
        for (struct bytes rest = hex(messages[i][0]); rest.len; rest = bytes_skip(rest, 1)) {
            assert_int_equal(delivered.len, 0);
            push(&framer, (struct bytes){rest.data, 1});
        }
        assert_delivered(messages[i][1]);
    }
    framer_free(&framer);
}

static void a_stream_that_ends_inside_a_message_is_truncated(void **state)
{
    (void)state;
    struct bytes message = hex(IPFIX);
    for (size_t length = 1; length < message.len; length++) {
        struct framer framer = {0};
        push(&framer, (struct bytes){message.data, length});
        assert_int_equal(framer_finish(&framer, sink), REJECT_TRUNCATED);
        assert_delivered("");
        framer_free(&framer);
    }
}

static void sets_after_a_flush_get_the_same_v9_header(void **state)
{
    (void)state;
    struct framer framer = {0};
    push(&framer, hex(V9_HEADER V9_SET));
    assert_delivered("");
    assert_true(framer_can_flush(&framer));
    framer_flush(&framer, sink);
    assert_delivered(MESSAGE(V9_HEADER V9_SET));
    assert_false(framer_can_flush(&framer));

    push(&framer, hex("0101 0008 aabb"));
    assert_false(framer_can_flush(&framer));
    push(&framer, hex("ccdd"));
    framer_flush(&framer, sink);
    assert_delivered(MESSAGE(V9_HEADER "0101(aabbccdd)"));
    assert_int_equal(framer_finish(&framer, sink), REJECT_NONE);
    assert_delivered("");
    framer_free(&framer);
}

static void zero_fill_after_a_v9_packet_is_dropped(void **state)
{
    (void)state;
    struct framer framer = {0};
    push(&framer, hex(V9_HEADER V9_SET "00000000 00000000" IPFIX));
    assert_delivered(MESSAGE(V9_HEADER V9_SET) MESSAGE(IPFIX));
    framer_free(&framer);
}

static void lost_framing_is_reported_with_its_cause(void **state)
{
    (void)state;
    static const struct {
        const char *stream;
        enum reject reason;
    } cases[] = {{IPFIX "000a 000f", REJECT_LENGTH_MISMATCH},
                 {IPFIX "0005 ffff", REJECT_LENGTH_MISMATCH},
                 {IPFIX V9_HEADER "0100 0003", REJECT_SET_TOO_SHORT},
                 {IPFIX "1603 0100", REJECT_TLS_ON_PLAIN},
                 {IPFIX "4745 5420", REJECT_UNKNOWN_VERSION}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct framer framer = {0};
        assert_int_equal(framer_push(&framer, hex(cases[i].stream), sink), cases[i].reason);
        assert_delivered(MESSAGE(IPFIX));
        framer_free(&framer);
    }
}

static void the_memory_of_a_long_message_is_given_back(void **state)
{
    (void)state;
    static const uint8_t message[60000] = {0, 10, 60000 >> 8, 60000 & 255};
    struct framer framer = {0};
    push(&framer, (struct bytes){message, sizeof message - 1});
    assert_true(framer_memory(&framer) >= sizeof message - 1);
    push(&framer, hex("00"));
    assert_int_equal(delivered.len, SET_HEADER_LEN + sizeof message);
    assert_true(framer_memory(&framer) <= 4096);
    buffer_free(&delivered);
    framer_free(&framer);
}

TEST_MAIN(TEST(a_stream_of_all_versions_can_be_cut_at_any_two_bytes),
          TEST(a_message_with_a_length_is_delivered_at_its_last_byte),
          TEST(a_stream_that_ends_inside_a_message_is_truncated),
          TEST(sets_after_a_flush_get_the_same_v9_header), TEST(zero_fill_after_a_v9_packet_is_dropped),
          TEST(lost_framing_is_reported_with_its_cause), TEST(the_memory_of_a_long_message_is_given_back))
