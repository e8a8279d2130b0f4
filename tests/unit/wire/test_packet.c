/* Tests how UDP datagrams are found in captured frames and reassembled from fragments. */
#include "rig.h"

#include "weir/wire/capture/packet.h"

#include <pcap/dlt.h>

/* The parts of frames, in hex. */
#define ETHERNET "020000000001 020000000002 "
#define IPV4(length, fragment, protocol) "4500" length "0001" fragment "40" protocol "0000 c0000201 c0000202 "
#define IPV6(length, next_header) \
    "60000000" length next_header "40 20010db8000000000000000000000001 20010db8000000000000000000000002 "
#define UDP_HEADER "c350 1283 000c 0000 " /* from port 50000, with four bytes of payload */
#define PAYLOAD "666c6f77"                /* "flow" */

static struct packet_reader reader;
static struct datagram datagram;

static enum frame_result read_frame(const char *hex, mono_ms now)
{
    static const char digits[] = "0123456789abcdef";
    static uint8_t frame[256];
    size_t count = 0;
    for (; *hex; hex++) {
        if (*hex == ' ')
            continue;
        frame[count / 2] = (uint8_t)(frame[count / 2] << 4 | (strchr(digits, *hex) - digits));
        count++;
    }
    return packet_read(&reader, (struct bytes){frame, count / 2}, now, &datagram);
}

static void assert_flow_from(const char *source)
{
    assert_string_equal(endpoint_label(&datagram.source).text, source);
    assert_true(bytes_equal(datagram.payload, bytes_of_text("flow")));
}

static void vlan_tags_and_ethernet_padding_are_skipped(void **state)
{
    (void)state;
    assert_true(packet_reader_init(&reader, DLT_EN10MB));
    assert_int_equal(read_frame(ETHERNET "88a8 0064 8100 00c8 0800" IPV4("0020", "0000", "11")
                                    UDP_HEADER PAYLOAD "0000",
                                0),
                     FRAME_DATAGRAM);
    assert_flow_from("192.0.2.1:50000");
}

static void ipv6_extension_headers_are_skipped(void **state)
{
    (void)state;
    assert_true(packet_reader_init(&reader, DLT_RAW));
    assert_int_equal(read_frame(IPV6("0014", "00") "1100 010400000000" UDP_HEADER PAYLOAD, 0),
                     FRAME_DATAGRAM);
    assert_flow_from("[2001:db8::1]:50000");
}

static void ipv4_fragments_are_reassembled_in_any_order(void **state)
{
    (void)state;
    assert_true(packet_reader_init(&reader, DLT_RAW));
    assert_int_equal(read_frame(IPV4("0018", "0001", "11") PAYLOAD, 0), FRAME_FRAGMENT);
    assert_int_equal(read_frame(IPV4("001c", "2000", "11") UDP_HEADER, 0), FRAME_DATAGRAM);
    assert_flow_from("192.0.2.1:50000");
    packet_reader_finish(&reader);
    assert_int_equal(reader.abandoned, 0);
}

static void ipv6_fragments_join_only_if_their_ids_match(void **state)
{
    (void)state;
    assert_true(packet_reader_init(&reader, DLT_RAW));
    assert_int_equal(read_frame(IPV6("0010", "2c") "1100 0001 00000007" UDP_HEADER, 0), FRAME_FRAGMENT);
    assert_int_equal(read_frame(IPV6("000c", "2c") "1100 0008 00000008 00000000", 0), FRAME_FRAGMENT);
    assert_int_equal(read_frame(IPV6("000c", "2c") "1100 0008 00000007" PAYLOAD, 0), FRAME_DATAGRAM);
    assert_flow_from("[2001:db8::1]:50000");
    packet_reader_finish(&reader);
    assert_int_equal(reader.abandoned, 1);
}

static void a_fragment_waits_at_most_thirty_seconds(void **state)
{
    (void)state;
    assert_true(packet_reader_init(&reader, DLT_RAW));
    assert_int_equal(read_frame(IPV4("001c", "2000", "11") UDP_HEADER, 0), FRAME_FRAGMENT);
    assert_int_equal(read_frame(IPV4("0018", "0001", "11") PAYLOAD, SECONDS(30) + 1), FRAME_FRAGMENT);
    assert_int_equal(reader.abandoned, 1);
    packet_reader_finish(&reader);
}

static void a_truncated_datagram_is_reported_as_cut(void **state)
{
    (void)state;
    assert_true(packet_reader_init(&reader, DLT_RAW));
    assert_int_equal(read_frame(IPV4("0020", "0000", "11") UDP_HEADER "666c6f", 0), FRAME_CUT);
    assert_int_equal(read_frame(IPV4("001f", "0000", "11") UDP_HEADER "666c6f", 0), FRAME_CUT);
    assert_int_equal(read_frame(IPV6("000c", "11") UDP_HEADER, 0), FRAME_CUT);
}

static void other_traffic_is_not_taken_for_udp(void **state)
{
    (void)state;
    assert_true(packet_reader_init(&reader, DLT_EN10MB));
    assert_int_equal(read_frame(ETHERNET "0800" IPV4("0020", "0000", "06") UDP_HEADER PAYLOAD, 0),
                     FRAME_OTHER);
    assert_int_equal(read_frame(ETHERNET "0806 0001", 0), FRAME_OTHER);
    assert_int_equal(read_frame(ETHERNET "8100 00", 0), FRAME_OTHER);
}

TEST_MAIN(TEST(vlan_tags_and_ethernet_padding_are_skipped), TEST(ipv6_extension_headers_are_skipped),
          TEST(ipv4_fragments_are_reassembled_in_any_order),
          TEST(ipv6_fragments_join_only_if_their_ids_match), TEST(a_fragment_waits_at_most_thirty_seconds),
          TEST(a_truncated_datagram_is_reported_as_cut), TEST(other_traffic_is_not_taken_for_udp))
