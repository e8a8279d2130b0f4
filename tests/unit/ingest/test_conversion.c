/* Tests how NetFlow v5, NetFlow v9 and relative times become IPFIX records with absolute times. */
#include "fixture.h"

#include <inttypes.h>
#include <stdio.h>

#define EXPORT_MS INT64_C(1700000000000)

/* Checks the members of the latest record from `_kind` on, and forgets the records so far. `expected` has '
 * in place of each ". */
static void assert_latest(struct fixture *f, const char *expected)
{
    assert_true(f->records.len > 0);
    f->json.len -= strlen("}\n");
    for (size_t i = 0; i < f->json.len; i++)
        f->json.data[i] = f->json.data[i] == '"' ? '\'' : f->json.data[i];
    assert_string_equal(strstr(buffer_text(&f->json), "'_kind'"), expected);
    buffer_clear(&f->records);
}

static void a_v9_uptime_becomes_an_absolute_time(void **state)
{
    static const struct {
        uint32_t header_uptime, flow_uptime;
        int64_t age;
    } cases[] = {
        {60000, 45000, 15000},       {1000, UINT32_MAX - 1999, 3000}, /* the uptime has wrapped since */
        {60000, 60500, -500},                                         /* slightly ahead of the header */
        {UINT32_MAX, 99, -100},                                       /* both of these at once */
        {3000000000, 0, 3000000000},                                  /* older than 2^31 ms */
    };
    struct fixture *f = *state;
    f->header.version = VERSION_NETFLOW9;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char sets[64], expected[80];
        snprintf(sets, sizeof sets, "0000(0100 0001 0016 0004) 0100(%08x)", cases[i].flow_uptime);
        snprintf(expected, sizeof expected, "'_kind':'flow','flowStartMilliseconds':%" PRId64,
                 EXPORT_MS - cases[i].age);
        f->header.uptime = cases[i].header_uptime;
        receive(f, sets);
        assert_latest(f, expected);
    }
}

static void a_time_before_1970_becomes_zero(void **state)
{
    struct fixture *f = *state;
    f->header = (struct header){.version = VERSION_NETFLOW9, .export_ms = 1000, .uptime = 5000};
    receive(f, "0000(0100 0001 0015 0004) 0100(00000000)");
    assert_latest(f, "'_kind':'flow','flowEndMilliseconds':0");
}

static void held_v9_data_gets_its_times_from_its_own_header(void **state)
{
    struct fixture *f = *state;
    f->header.version = VERSION_NETFLOW9;
    f->header.uptime = 5000;
    receive_numbered(f, 0, "0100(00000fa0)");
    f->header.export_ms += 60000;
    f->header.uptime += 60700; /* the two clocks do not quite agree */
    receive_numbered(f, 1, "0000(0100 0001 0015 0004)");
    assert_latest(f, "'_kind':'flow','flowEndMilliseconds':1699999999000");
}

static void a_v9_uptime_stays_if_the_record_has_the_absolute_time_too(void **state)
{
    struct fixture *f = *state;
    f->header.version = VERSION_NETFLOW9;
    receive(f, "0000(0100 0002 0016 0004 0098 0008) 0100(00000005 0000000000000007)");
    assert_latest(f, "'_kind':'flow','flowStartSysUpTime':5,'flowStartMilliseconds':7");
}

static void a_v9_template_applies_to_its_whole_packet(void **state)
{
    struct fixture *f = *state;
    f->settings.hold = 0;
    f->header.version = VERSION_NETFLOW9;
    receive(f, "0100(00000001)" V9_TEMPLATE_256);
    assert_records(f, "256:00000001");
}

static void v9_scope_types_become_ipfix_elements(void **state)
{
    struct fixture *f = *state;
    f->header.version = VERSION_NETFLOW9;
    receive(f, "0001(0100 0004 0004 0002 0002 0022 0002 0000) 0100(0003 0064)");
    assert_latest(f, "'_kind':'options','ingressInterface':3,'samplingInterval':100");
    receive(f, "0001(0101 0000 0004 0022 0004 0000) 0101(00000064)");
    assert_latest(f, "'_kind':'options','exportingProcessId':0,'samplingInterval':100");
}

static void a_v9_ipv4_field_of_16_bytes_is_an_ipv6_address(void **state)
{
    struct fixture *f = *state;
    f->header.version = VERSION_NETFLOW9;
    receive(f, "0000(0100 0002 0008 0010 0009 0001) 0100(20010db8000000000000000000000001 40)");
    assert_latest(f, "'_kind':'flow','sourceIPv6Address':'2001:db8::1','sourceIPv6PrefixLength':64");
}

static void an_ipfix_uptime_gains_an_absolute_time_once_the_boot_time_is_known(void **state)
{
    struct fixture *f = *state;
    receive(f, "0002(0100 0001 0016 0004) 0100(00000005)");
    assert_latest(f, "'_kind':'flow','flowStartSysUpTime':5");
    receive(f, "0003(0101 0002 0001 0090 0004 00a0 0008) 0101(00000001 0000018bcfe56418) 0100(00000005)");
    assert_latest(f, "'_kind':'flow','flowStartSysUpTime':5,'flowStartMilliseconds':1699999999005");
}

static void a_delta_time_counts_back_from_the_export_time(void **state)
{
    struct fixture *f = *state;
    receive(f, "0002(0100 0001 009e 0004) 0100(0007a120)");
    assert_latest(f, "'_kind':'flow','flowStartMicroseconds':1699999999500000");
}

/* The packet has one flow. It is from engine 1/2, at an uptime of 60 s and 250 ms after EXPORT_MS. */
#define V5(sequence, sampling)                                                                        \
    "0005 0001 0000ea60 6553f100 0ee6b280" sequence "0102" sampling                                   \
    "0a000001 0a000002 0a000003 0004 0005 00000006 00000007 0000c350 0000e678 c000 01bb 00 12 06 08 " \
    "fbf0 fbf1 18 10 0000"
#define V5_MEMBERS                                                                                     \
    "'_kind':'flow','sourceIPv4Address':'10.0.0.1','destinationIPv4Address':'10.0.0.2',"               \
    "'ipNextHopIPv4Address':'10.0.0.3','ingressInterface':4,'egressInterface':5,'packetDeltaCount':6," \
    "'octetDeltaCount':7,'flowStartMilliseconds':1699999990250,'flowEndMilliseconds':1699999999250,"   \
    "'sourceTransportPort':49152,'destinationTransportPort':443,'tcpControlBits':18,"                  \
    "'protocolIdentifier':6,'ipClassOfService':8,'bgpSourceAsNumber':64496,"                           \
    "'bgpDestinationAsNumber':64497,'sourceIPv4PrefixLength':24,'destinationIPv4PrefixLength':16,"     \
    "'engineType':1,'engineId':2"

static void receive_v5(struct fixture *f, const char *packet)
{
    ingest_datagram(f->ingest, &f->from, hex(packet), f->now);
}

static void a_v5_flow_keeps_every_field_and_gains_its_engine(void **state)
{
    struct fixture *f = *state;
    receive_v5(f, V5("00000000", "0000"));
    assert_non_null(strstr(buffer_text(&f->json), "\"_domain\":258,\"_template\":256,"));
    assert_latest(f, V5_MEMBERS);
}

static void a_v5_sampling_rate_is_announced_when_it_changes(void **state)
{
    struct fixture *f = *state;
    receive_v5(f, V5("00000000", "4064"));
    assert_non_null(strstr(buffer_text(&f->records), " derived 258:0000010200000064 257:"));
    assert_latest(f, V5_MEMBERS ",'samplingInterval':100,'samplingAlgorithm':1");

    receive_v5(f, V5("00000001", "4064"));
    assert_null(strstr(buffer_text(&f->records), "derived"));

    receive_v5(f, V5("00000002", "0000"));
    assert_non_null(strstr(buffer_text(&f->records), " derived 258:0000010200000001 256:"));
    assert_latest(f, V5_MEMBERS);
    assert_int_equal(counters(f)->records[KIND_OPTIONS], 0);
}

static void the_v5_sequence_counts_flows(void **state)
{
    struct fixture *f = *state;
    receive_v5(f, V5("00000000", "0000"));
    receive_v5(f, V5("0000001f", "0000"));
    pass_time(f, SECONDS(1));
    assert_latest(f, V5_MEMBERS);
    assert_int_equal(counters(f)->lost_upstream, 30);
}

static void a_v5_packet_must_be_as_long_as_its_count_says(void **state)
{
    struct fixture *f = *state;
    struct bytes packet = hex(V5("00000000", "0000"));
    packet.len--;
    ingest_datagram(f->ingest, &f->from, packet, f->now);
    receive_v5(f, V5("00000000", "0000") "01");
    assert_int_equal(counters(f)->rejected[REJECT_TRUNCATED], 1);
    assert_int_equal(counters(f)->rejected[REJECT_LENGTH_MISMATCH], 1);
}

TEST_MAIN(INGEST_TEST(a_v9_uptime_becomes_an_absolute_time), INGEST_TEST(a_time_before_1970_becomes_zero),
          INGEST_TEST(held_v9_data_gets_its_times_from_its_own_header),
          INGEST_TEST(a_v9_uptime_stays_if_the_record_has_the_absolute_time_too),
          INGEST_TEST(a_v9_template_applies_to_its_whole_packet),
          INGEST_TEST(v9_scope_types_become_ipfix_elements),
          INGEST_TEST(a_v9_ipv4_field_of_16_bytes_is_an_ipv6_address),
          INGEST_TEST(an_ipfix_uptime_gains_an_absolute_time_once_the_boot_time_is_known),
          INGEST_TEST(a_delta_time_counts_back_from_the_export_time),
          INGEST_TEST(a_v5_flow_keeps_every_field_and_gains_its_engine),
          INGEST_TEST(a_v5_sampling_rate_is_announced_when_it_changes),
          INGEST_TEST(the_v5_sequence_counts_flows),
          INGEST_TEST(a_v5_packet_must_be_as_long_as_its_count_says))
