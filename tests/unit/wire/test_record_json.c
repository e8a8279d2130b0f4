/* Tests the JSON of records, byte for byte. */
#include "hex.h"

#include "weir/wire/record/json.h"

/* The only template that lists can use is 300, which is a source port. */
static const struct layout *only_template_300(void *layout, uint16_t id)
{
    return id == 300 ? layout : NULL;
}

/* Checks the members that follow the `_` keys. `expected` has ' in place of each ". */
static void assert_named_members(struct element_names names, const char *fields, const char *record,
                                 const char *expected)
{
    static const char start[] = "{\"_domain\":0,\"_template\":0,\"_kind\":\"flow\",";
    struct layout *layout = layout_from(fields), *port = layout_from("7/2");
    struct buffer line = {0}, wanted = {0};
    json_put_line(&line, &(struct json_meta){.lists = {only_template_300, port}, .element_names = names},
                  layout, hex(record));
    buffer_put_text(&wanted, start);
    for (; *expected; expected++)
        buffer_put(&wanted, *expected == '\'' ? "\"" : expected, 1);
    buffer_put_text(&wanted, "}\n");
    assert_string_equal(buffer_text(&line), buffer_text(&wanted));
    buffer_free(&line);
    buffer_free(&wanted);
    layout_unref(layout);
    layout_unref(port);
}

static void assert_members(const char *fields, const char *record, const char *expected)
{
    assert_named_members((struct element_names){0}, fields, record, expected);
}

static void a_line_starts_with_where_its_record_came_from(void **state)
{
    (void)state;
    struct layout *layout = layout_from("10/1 | 34/1");
    const struct json_meta meta = {.exporter = &(struct ip_address){.bytes = {192, 0, 2, 1}, .len = 4},
                                   .exporter_name = "r1",
                                   .route = "all",
                                   .output = "out",
                                   .domain = 7,
                                   .template_id = 256};
    struct buffer line = {0};
    json_put_line(&line, &meta, layout, hex("03 64"));
    assert_string_equal(buffer_text(&line),
                        "{\"_route\":\"all\",\"_output\":\"out\",\"_exporter\":\"192.0.2.1\","
                        "\"_exporter_name\":\"r1\",\"_domain\":7,\"_template\":256,\"_kind\":\"options\","
                        "\"ingressInterface\":3,\"samplingInterval\":100}\n");
    buffer_free(&line);
    layout_unref(layout);
}

static void each_value_is_written_by_its_type(void **state)
{
    (void)state;
    assert_members("1/8", "ffffffffffffffff", "'octetDeltaCount':18446744073709551615");
    assert_members("434/1", "fb", "'mibObjectValueInteger':-5");
    assert_members("311/8", "3fb999999999999a", "'samplingProbability':0.1");
    assert_members("311/8", "3fd3333333333334", "'samplingProbability':0.30000000000000004");
    assert_members("276/1", "02", "'dataRecordsReliability':false");
    assert_members("56/6", "00005e005301", "'sourceMacAddress':'00:00:5e:00:53:01'");
    assert_members("27/16", "20010db8000000000000000000000001", "'sourceIPv6Address':'2001:db8::1'");
    assert_members("82/6", "657468300000", "'interfaceName':'eth0'");
    assert_members("154/8", "e8fe6f8080000000", "'flowStartMicroseconds':1700000000500000");
}

static void a_value_that_does_not_fit_its_type_is_written_in_hex(void **state)
{
    (void)state;
    assert_members("8/3", "0a0102", "'sourceIPv4Address':'0a0102'");
    assert_members("276/1", "00", "'dataRecordsReliability':'00'");
    assert_members("311/4", "7fc00000", "'samplingProbability':'7fc00000'");
    assert_members("1/9", "010000000000000000", "'octetDeltaCount':'010000000000000000'");
    assert_members("32473:7/2", "beef", "'32473/7':'beef'");
}

static void a_string_escapes_quotes_controls_and_bad_utf8(void **state)
{
    (void)state;
    struct buffer out = {0};
    json_put_string(&out, bytes_of_text("\"\\\n\x7f\xc2\x85\xc3\xa9\xff\xc2"));
    assert_string_equal(buffer_text(&out), "\"\\\"\\\\\\u000a\\u007f\\u0085\xc3\xa9\\ufffd\\ufffd\"");
    buffer_free(&out);
}

static void a_repeated_element_becomes_an_array_at_its_first_position(void **state)
{
    (void)state;
    assert_members("10/1 4/1 10/2 10/1", "01 06 0002 03",
                   "'ingressInterface':[1,2,3],'protocolIdentifier':6");
}

static void elements_that_share_a_name_in_one_record_are_numbered(void **state)
{
    (void)state;
    struct dictionary site = {0};
    assert_non_null(dictionary_add(&site, ELEMENT(32473, 1), TYPE_unsigned8, bytes_of_text("tenant")));
    assert_non_null(dictionary_add(&site, ELEMENT(32473, 2), TYPE_unsigned8, bytes_of_text("tenant")));
    struct element_names names = {.site = &site};
    assert_named_members(names, "32473:2/1", "05", "'tenant':5");
    assert_named_members(names, "32473:2/1 32473:1/1", "05 06", "'32473/2':5,'32473/1':6");
    dictionary_free(&site);
}

static void a_list_becomes_an_object_with_its_semantic(void **state)
{
    (void)state;
    assert_members("291/v", "09 04 0007 0002 0050 01bb",
                   "'basicList':{'_semantic':'ordered','sourceTransportPort':[80,443]}");
    assert_members("292/v", "03 ff 0999", "'subTemplateList':{'_semantic':'undefined','_records':[]}");
    assert_members(
        "293/v", "0d 03 012c(0050) 012c(01bb)",
        "'subTemplateMultiList':{'_semantic':'allOf','_records':["
        "{'_template':300,'sourceTransportPort':80},{'_template':300,'sourceTransportPort':443}]}");
}

static void an_unreadable_list_is_written_in_hex(void **state)
{
    (void)state;
    assert_members("292/v 4/1", "05 03 0999 0050 06",
                   "'subTemplateList':'0309990050','protocolIdentifier':6");
    assert_members("292/v", "06 03 012c 0050 01", "'subTemplateList':'03012c005001'");
}

TEST_MAIN(TEST(a_line_starts_with_where_its_record_came_from), TEST(each_value_is_written_by_its_type),
          TEST(a_value_that_does_not_fit_its_type_is_written_in_hex),
          TEST(a_string_escapes_quotes_controls_and_bad_utf8),
          TEST(a_repeated_element_becomes_an_array_at_its_first_position),
          TEST(elements_that_share_a_name_in_one_record_are_numbered),
          TEST(a_list_becomes_an_object_with_its_semantic), TEST(an_unreadable_list_is_written_in_hex))
