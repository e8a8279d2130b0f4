/* Tests the built-in information elements, and the decoding of their values. */
#include "rig.h"

#include "weir/wire/element/value.h"

#define OCTETS(literal) ((struct bytes){(const uint8_t *)(literal), sizeof(literal) - 1})

static element_id only_element(const char *name)
{
    element_id elements[ELEMENTS_PER_NAME];
    assert_int_equal(element_find(name, elements), 1);
    return elements[0];
}

static void an_element_is_found_by_name_in_any_letter_case(void **state)
{
    (void)state;
    element_id elements[ELEMENTS_PER_NAME];
    assert_int_equal(only_element("sourceIPv4Address"), 8);
    assert_int_equal(only_element("SOURCEIPV4ADDRESS"), 8);
    assert_int_equal(element_type(8), TYPE_ipv4Address);
    assert_int_equal(element_find("sourceIPv4", elements), 0);
}

static void an_element_is_found_by_its_numbers(void **state)
{
    (void)state;
    element_id elements[ELEMENTS_PER_NAME];
    assert_int_equal(only_element("0/8"), IE_sourceIPv4Address);
    assert_int_equal(only_element("32473/7"), ELEMENT(32473, 7));
    assert_int_equal(only_element("0/40001"), ELEMENT(PEN_NETFLOW9, 7233));
    assert_int_equal(element_find("32473/32768", elements), 0);
    assert_string_equal(element_label(ELEMENT(32473, 7)).text, "32473/7");
}

static void a_reverse_element_takes_after_its_forward_element(void **state)
{
    (void)state;
    element_id reverse = only_element("reverseOctetDeltaCount");
    assert_int_equal(reverse, ELEMENT(PEN_REVERSE, 1));
    assert_int_equal(element_type(reverse), TYPE_unsigned64);
    assert_string_equal(element_label(reverse).text, "reverseOctetDeltaCount");
}

static void a_vendor_name_covers_its_netflow9_alias(void **state)
{
    (void)state;
    element_id elements[ELEMENTS_PER_NAME];
    assert_int_equal(element_find("appHTTPHost", elements), 2);
    assert_int_equal(elements[0], ELEMENT(9, 12235));
    assert_int_equal(elements[1], ELEMENT(PEN_NETFLOW9, 12235));
}

static void only_counters_of_a_flow_count_traffic(void **state)
{
    (void)state;
    assert_true(element_counts_traffic(IE_octetDeltaCount));
    assert_true(element_counts_traffic(IE_tcpSynTotalCount));
    assert_false(element_counts_traffic(IE_exportedOctetTotalCount));
    assert_false(element_counts_traffic(IE_deltaFlowCount));
}

static void reduced_size_values_keep_their_number(void **state)
{
    (void)state;
    uint64_t count;
    int64_t offset;
    double ratio;
    assert_true(value_unsigned(OCTETS("\x01\x02\x03"), &count));
    assert_int_equal(count, 0x010203);
    assert_true(value_signed(OCTETS("\xff\xff\xfe"), &offset));
    assert_int_equal(offset, -2);
    assert_true(value_float(OCTETS("\x3f\xc0\0\0"), &ratio));
    assert_true(ratio == 1.5);
}

static void a_wide_value_is_read_only_if_it_fits_64_bits(void **state)
{
    (void)state;
    uint64_t count;
    assert_true(value_unsigned(OCTETS("\0\0\0\0\0\0\0\0\x07"), &count));
    assert_int_equal(count, 7);
    assert_false(value_unsigned(OCTETS("\x01\0\0\0\0\0\0\0\x07"), &count));
    assert_false(value_unsigned(OCTETS(""), &count));
}

static void ntp_times_survive_encoding_also_after_2036(void **state)
{
    (void)state;
    static const uint64_t microseconds[] = {1700000000123456, 2200000000999999};
    assert_int_equal(value_milliseconds(TYPE_dateTimeMicroseconds, OCTETS("\x83\xaa\x7e\x81\x80\0\0\0")),
                     1500);
    for (size_t i = 0; i < COUNT_OF(microseconds); i++) {
        uint8_t wire[8];
        uint64_t time;
        store_u64(wire, time_to_wire(TYPE_dateTimeMicroseconds, microseconds[i]));
        assert_true(value_time(TYPE_dateTimeMicroseconds, (struct bytes){wire, sizeof wire}, &time));
        assert_int_equal(time, microseconds[i]);
    }
}

static void ill_formed_utf8_is_replaced_in_place(void **state)
{
    (void)state;
    uint8_t text[] = "\xc3\xa9 \xc0\xaf \xe2\x82";
    assert_true(value_fix_utf8(text, sizeof text - 1));
    assert_string_equal((const char *)text, "\xc3\xa9 ?? ??");
    assert_false(value_fix_utf8(text, sizeof text - 1));
}

TEST_MAIN(TEST(an_element_is_found_by_name_in_any_letter_case), TEST(an_element_is_found_by_its_numbers),
          TEST(a_reverse_element_takes_after_its_forward_element),
          TEST(a_vendor_name_covers_its_netflow9_alias), TEST(only_counters_of_a_flow_count_traffic),
          TEST(reduced_size_values_keep_their_number), TEST(a_wide_value_is_read_only_if_it_fits_64_bits),
          TEST(ntp_times_survive_encoding_also_after_2036), TEST(ill_formed_utf8_is_replaced_in_place))
