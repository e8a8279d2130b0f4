/* Tests IP addresses, prefixes and address sets. */
#include "rig.h"

#include "weir/base/network/address.h"

static bool has(const struct address_set *set, const char *text)
{
    struct ip_address address;
    assert_true(ip_parse(text, &address));
    return address_set_has(set, ip_bytes(&address));
}

static struct address_set set_of(const char *prefix, struct arena *arena)
{
    struct address_set set = {0};
    struct problem problem;
    assert_true(address_set_add(&set, prefix, &problem));
    address_set_seal(&set, arena);
    return set;
}

static void a_prefix_holds_exactly_its_addresses(void **state)
{
    (void)state;
    struct arena arena = {0};
    struct address_set v4 = set_of("192.0.2.64/26", &arena), v6 = set_of("2001:db8::/32", &arena);
    assert_false(has(&v4, "192.0.2.63"));
    assert_true(has(&v4, "192.0.2.64"));
    assert_true(has(&v4, "192.0.2.127"));
    assert_false(has(&v4, "192.0.2.128"));
    assert_true(has(&v6, "2001:db8:ffff:ffff:ffff:ffff:ffff:ffff"));
    assert_false(has(&v6, "2001:db9::"));
    arena_free(&arena);
}

static void the_two_families_are_separate(void **state)
{
    (void)state;
    struct arena arena = {0};
    struct address_set v4 = set_of("0.0.0.0/0", &arena), v6 = set_of("::/0", &arena);
    assert_true(has(&v4, "192.0.2.1"));
    assert_false(has(&v4, "::1"));
    assert_true(has(&v6, "::1"));
    assert_false(has(&v6, "192.0.2.1"));
    assert_false(address_set_has(&v4, bytes_of_text("abc")));
    arena_free(&arena);
}

static void a_prefix_with_host_bits_is_refused(void **state)
{
    (void)state;
    struct prefix prefix;
    struct problem problem;
    assert_false(prefix_parse("192.0.2.1/24", &prefix, &problem));
    assert_string_equal(problem.text, "'192.0.2.1/24' has host bits set; write 192.0.2.0/24 for the network "
                                      "or 192.0.2.1 for the host");
}

static void an_ipv4_mapped_address_becomes_ipv4(void **state)
{
    (void)state;
    struct ip_address mapped;
    assert_true(ip_parse("::ffff:192.0.2.1", &mapped));
    struct endpoint endpoint = {ip_unmapped(ip_bytes(&mapped)), 4739};
    assert_string_equal(endpoint_label(&endpoint).text, "192.0.2.1:4739");
}

TEST_MAIN(TEST(a_prefix_holds_exactly_its_addresses), TEST(the_two_families_are_separate),
          TEST(a_prefix_with_host_bits_is_refused), TEST(an_ipv4_mapped_address_becomes_ipv4))
