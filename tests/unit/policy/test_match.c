/* Tests the language of match expressions against one flow record and one options template. */
#include "rig.h"

#include "weir/policy/field/literal.h"
#include "weir/policy/match/matcher.h"

static const char flow_fields[] =
    "8/4 12/4 7/2 11/2 4/1 6/1 82/v 1/3 62/16 56/6 434/1 311/4 276/1 9:1/2 9:2/4 9:3/v "
    "10/2 10/2 83/8 154/8";
static const char flow_bytes[] = "0x0a010203c0000209c00001bb0612"
                                 "0465746830"
                                 "010000"
                                 "20010db8000000000000000000000001"
                                 "00005e005301fb3f00000001beefc0000201026869"
                                 "00030004"
                                 "77616e0000000000"
                                 "e8fe6f8080000000";
static const char names[] = "r1.edge.example.net\0spare.example.net";

/* Binds the expression to a template with these fields, and returns the verdict. If `matches` is not NULL, it
 * also runs the matcher on flow_bytes. */
static enum verdict evaluate(const char *text, const char *fields, bool *matches)
{
    struct arena arena = {0};
    struct problem problem;
    const struct expression *expression = expression_parse(text, "", NULL, &arena, &problem);
    if (!expression)
        fail_msg("%s: %s", text, problem.text);
    struct layout *layout = layout_from(fields);
    struct peer peer = {{{.bytes = {198, 51, 100, 1}, .len = 4}, 50000},
                        {(const uint8_t *)names, sizeof names}};
    struct matcher matcher;
    assert_true(matcher_bind(&matcher, expression, layout, (struct exporter_id){&peer, 7, NULL}));
    struct buffer record = {0};
    assert_true(literal_octets(flow_bytes, &record));
    struct bytes records = buffer_bytes(&record);
    struct batch batch;
    if (matches) {
        assert_true(batch_take(&batch, layout, &records));
        *matches = matcher_run(&matcher, &batch, 1);
    }
    matcher_free(&matcher);
    buffer_free(&record);
    layout_unref(layout);
    arena_free(&arena);
    return matcher.verdict;
}

static void assert_all(const char *const *expressions, bool expected)
{
    for (bool matches; *expressions; expressions++) {
        evaluate(*expressions, flow_fields, &matches);
        if (matches != expected)
            fail_msg("%s should be %s", *expressions, expected ? "true" : "false");
    }
}

static void true_expressions_match_the_flow(void **state)
{
    (void)state;
    assert_all((const char *const[]){"proto == tcp",
                                     "PROTO == TCP AND Dst_Port == 0x1bb",
                                     "proto != udp",
                                     "bytes == 65536",
                                     "bytes > 65535",
                                     "bytes >= 65536 and bytes <= 65536 and bytes < 65537",
                                     "src_port in 1024..65535",
                                     "port == 443",
                                     "port == 49152",
                                     "dst_port in [22, 400 .. 500,]",
                                     "dst_port not in [22, 80]",
                                     "src_ip in 10.0.0.0/8",
                                     "ip in 192.0.2.0/24",
                                     "ip == 10.1.2.3",
                                     "src_ip in [2001:db8::/32, 10.1.2.0..10.1.2.3]",
                                     "src_ip in 0.0.0.0/0",
                                     "next_hop in 2001:db8::/32",
                                     "next_hop != 192.0.2.1",
                                     "tcp_flags & 2",
                                     "tcp_flags & syn and not tcp_flags & fin",
                                     "tcp_flags & 0x13 == 0x12",
                                     "(tcp_flags & 0x11) == 0x10",
                                     "(tcp_flags & 1 or proto == 6)",
                                     "interfaceName == \"eth0\"",
                                     "interfaceName like 'e?h[0-3]*'",
                                     "interfaceName in [lo, eth0]",
                                     "interfaceDescription == wan",
                                     "sourceMacAddress == 00:00:5E:00:53:01",
                                     "mibObjectValueInteger == -5",
                                     "mibObjectValueInteger in -9..3",
                                     "samplingProbability == 0.5",
                                     "samplingProbability > -1",
                                     "dataRecordsReliability == true",
                                     "9/1 == 0xbeef",
                                     "9/2 in 192.0.2.0/24",
                                     "9/3 like \"h*\"",
                                     "0/4 == 6",
                                     "in_if == 4",
                                     "flowStartMicroseconds == 1700000000500000",
                                     "has(src_ip)",
                                     "not has(vlan)",
                                     "not vlan == 1",
                                     "proto == udp and vlan == 1 or proto == tcp",
                                     "not not proto == tcp",
                                     "exporter in 198.51.100.0/24",
                                     "domain == 7",
                                     "exporter_name == \"SPARE.example.net\"",
                                     "exporter_name like \"*.edge.*\"",
                                     "has(exporter_name)",
                                     NULL},
               true);
}

static void false_expressions_do_not_match_the_flow(void **state)
{
    (void)state;
    assert_all((const char *const[]){"proto == udp",
                                     "proto != tcp",
                                     "bytes > 65536",
                                     "bytes < 0",
                                     "port != 443",
                                     "in_if != 4",
                                     "src_ip in ::/0",
                                     "next_hop in 0.0.0.0/0",
                                     "dst_ip in 10.0.0.0/8",
                                     "tcp_flags & 1",
                                     "interfaceName like \"ETH*\"",
                                     "interfaceName == eth",
                                     "mibObjectValueInteger > 0",
                                     "vlan == 1",
                                     "vlan != 1",
                                     "vlan < 9",
                                     "vlan not in [1]",
                                     "has(9/4)",
                                     "not proto == tcp or proto == udp",
                                     "proto == udp and (vlan == 1 or proto == tcp)",
                                     "domain != 7",
                                     "exporter_name != r1.edge.example.net",
                                     "exporter == ::1",
                                     NULL},
               false);
}

static void the_template_and_exporter_alone_can_decide_a_match(void **state)
{
    (void)state;
    assert_int_equal(evaluate("vlan == 1 and proto == tcp", flow_fields, NULL), VERDICT_NEVER);
    assert_int_equal(evaluate("proto == udp or domain == 7", flow_fields, NULL), VERDICT_ALWAYS);
    assert_int_equal(evaluate("src_ip == 10.0.0.1", "8/2", NULL), VERDICT_NEVER);
}

static void for_options_a_flow_field_is_neither_true_nor_false(void **state)
{
    (void)state;
    const char *options = "10/4 | 34/4";
    assert_int_equal(evaluate("proto == tcp", options, NULL), VERDICT_DEPENDS);
    assert_int_equal(evaluate("not has(vlan) and in_if == 1", options, NULL), VERDICT_DEPENDS);
    assert_int_equal(evaluate("proto == tcp and domain == 8", options, NULL), VERDICT_NEVER);
    assert_int_equal(evaluate("proto == tcp or domain == 8", options, NULL), VERDICT_DEPENDS);
    assert_int_equal(evaluate("not (proto == tcp and domain == 8)", options, NULL), VERDICT_ALWAYS);
}

static void a_mistake_is_reported_with_its_offset(void **state)
{
    (void)state;
    static const struct {
        const char *text;
        size_t offset;
        const char *words;
    } mistakes[] = {
        {"", 0, "expected a field"},
        {"proto ==", 8, "ends here"},
        {"proto = 6", 6, "'=='"},
        {"proto == 6 && vlan == 1", 11, "'and'"},
        {"proto == 256", 9, "0 to 255"},
        {"proto == tpc", 9, "'tcp'"},
        {"(proto == 6", 11, "')'"},
        {"proto == 6 vlan", 11, "'and' or 'or'"},
        {"src_ip > 1.2.3.4", 9, "no order"},
        {"src_ip like \"10.*\"", 7, "text field"},
        {"src_ip & 1", 7, "unsigned"},
        {"port in [1, 2", 13, "']'"},
        {"port in 9..1", 11, "empty"},
        {"interfaceName == \"x", 17, "closing quote"},
        {"exportr == ::1", 0, "'exporter'"},
        {"basicList == 1", 0, "has()"},
        {"ip in 10.0.0.0/33", 6, "0 to 32"},
        {"9/40000 == 1", 0, "32767"},
        {"port in 80-90", 8, "80..90"},
    };
    for (size_t i = 0; i < COUNT_OF(mistakes); i++) {
        struct arena arena = {0};
        struct problem problem = {0};
        assert_null(expression_parse(mistakes[i].text, "", NULL, &arena, &problem));
        if (problem.offset != mistakes[i].offset || !strstr(problem.text, mistakes[i].words))
            fail_msg("%s: at %zu, %s", mistakes[i].text, problem.offset, problem.text);
        arena_free(&arena);
    }
}

static void deep_nesting_is_refused(void **state)
{
    (void)state;
    struct arena arena = {0};
    struct problem problem;
    assert_null(
        expression_parse(memset(arena_alloc(&arena, 100001, 1), '(', 100000), "", NULL, &arena, &problem));
    assert_non_null(strstr(problem.text, "nested"));
    arena_free(&arena);
}

/* The ranges lie near both ends of the number space and in a cluster between them, so that some of the set's
 * slices are empty and others are crowded. */
static void large_set_agrees_with_a_scan_at_every_edge(void **state)
{
    (void)state;
    static const uint128 bases[] = {0, (uint128)1 << 90, ~(uint128)0 - 20000};
    for (size_t clusters = 1; clusters <= COUNT_OF(bases); clusters++) {
        struct arena arena = {0};
        struct range_set set = {0};
        for (size_t i = 0; i < 1001 * clusters; i++)
            range_set_add(&set, bases[i / 1001] + i % 1001 * 20 - i % 1001 % 7,
                          bases[i / 1001] + i % 1001 * 20);
        range_set_seal(&set, &arena);
        assert_non_null(set.slices);
        for (size_t i = 0; i < 20001 * COUNT_OF(bases); i++) {
            size_t offset = i % 20001, nth = (offset + 19) / 20;
            bool inside = i / 20001 < clusters && nth * 20 - offset <= nth % 7;
            assert_int_equal(range_set_has(&set, bases[i / 20001] + offset), inside);
        }
        arena_free(&arena);
    }
}

TEST_MAIN(TEST(large_set_agrees_with_a_scan_at_every_edge), TEST(true_expressions_match_the_flow),
          TEST(false_expressions_do_not_match_the_flow),
          TEST(the_template_and_exporter_alone_can_decide_a_match),
          TEST(for_options_a_flow_field_is_neither_true_nor_false),
          TEST(a_mistake_is_reported_with_its_offset), TEST(deep_nesting_is_refused))
