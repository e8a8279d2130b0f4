/* Tests how URLs are parsed and compared. No name is resolved and no socket is opened. */
#include "rig.h"

#include "weir/base/network/url.h"

static struct url parsed(const char *text)
{
    struct url url;
    struct problem problem;
    if (!url_parse(text, &url, &problem))
        fail_msg("%s", problem.text);
    return url;
}

static bool same_url(const char *a, const char *b)
{
    struct url first = parsed(a), second = parsed(b);
    return url_equal(&first, &second);
}

static bool stays_on_this_host(const char *text)
{
    struct url url = parsed(text);
    return url_is_loopback(&url);
}

static void each_scheme_has_its_default_port_and_traits(void **state)
{
    (void)state;
    static const struct {
        const char *text;
        unsigned port, traits;
    } cases[] = {
        {"udp://host", 4739, 0},
        {"tcp://host", 4739, SCHEME_STREAM | SCHEME_RELIABLE},
        {"tls://host", 4740, SCHEME_STREAM | SCHEME_RELIABLE | SCHEME_SECURE},
        {"dtls://host", 4740, SCHEME_SECURE},
        {"sctp://host", 4739, SCHEME_SCTP | SCHEME_RELIABLE},
        {"dtls-sctp://host", 4740, SCHEME_SCTP | SCHEME_RELIABLE | SCHEME_SECURE},
        {"sctp-udp://host", 9899, SCHEME_SCTP | SCHEME_RELIABLE},
        {"file:///flows", 0, SCHEME_STREAM | SCHEME_RELIABLE},
        {"kafka://host/flows", 9092, SCHEME_RELIABLE | SCHEME_BROKER},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        assert_int_equal(parsed(cases[i].text).port, cases[i].port);
        assert_int_equal(parsed(cases[i].text).scheme->traits, cases[i].traits);
    }
}

static void an_ipv6_host_loses_its_brackets(void **state)
{
    (void)state;
    struct url url = parsed("UDP://[2001:db8::1]:2055");
    assert_string_equal(url.host, "2001:db8::1");
    assert_int_equal(url.port, 2055);
    assert_string_equal(url.text, "udp://[2001:db8::1]:2055");
}

static void a_multi_homed_sctp_url_keeps_every_address(void **state)
{
    (void)state;
    struct url url = parsed("sctp://collector,192.0.2.2:5000");
    struct ip_address address;
    assert_int_equal(url.further_count, 1);
    assert_int_equal(url.sctp_port, 5000);
    assert_false(url_address(&url, 0, &address));
    assert_true(url_address(&url, 1, &address));
    assert_string_equal(ip_label(&address).text, "192.0.2.2");
}

static void a_kafka_url_gives_its_first_broker_and_its_topic(void **state)
{
    (void)state;
    struct url url = parsed("kafka://one:9093,two:9094/flows.v1");
    assert_string_equal(url.host, "one");
    assert_int_equal(url.port, 9093);
    assert_string_equal(url.text + url.path, "flows.v1");
}

static void different_spellings_of_one_endpoint_are_equal(void **state)
{
    (void)state;
    assert_true(same_url("udp://Host", "udp://host:4739/"));
    assert_true(same_url("udp://[2001:db8::1]", "udp://[2001:db8:0::1]"));
    assert_false(same_url("udp://host", "tcp://host"));
    assert_false(same_url("kafka://host/a", "kafka://host/b"));
}

static void a_url_is_loopback_only_if_all_its_hosts_are(void **state)
{
    (void)state;
    assert_true(stays_on_this_host("kafka://localhost,[::1]/flows"));
    assert_false(stays_on_this_host("kafka://localhost,192.0.2.1/flows"));
    assert_false(stays_on_this_host("sctp://127.0.0.1,192.0.2.1"));
}

static void a_wrong_url_is_refused_with_its_cause(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"192.0.2.1:4739", "is not a URL"},
        {"http://host", "the scheme http:// is not supported"},
        {"udp://host:65536", "from 1 to 65535"},
        {"udp://2001:db8::1", "needs brackets"},
        {"udp://192.0.2.256", "is not a host name or IP address"},
        {"udp://192.0.2.1,192.0.2.2", "take several addresses"},
        {"kafka://host", "the topic is missing"},
        {"file://flows", "must be a whole path"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct url url;
        struct problem problem;
        assert_false(url_parse(cases[i][0], &url, &problem));
        assert_non_null(strstr(problem.text, cases[i][1]));
    }
}

TEST_MAIN(TEST(each_scheme_has_its_default_port_and_traits), TEST(an_ipv6_host_loses_its_brackets),
          TEST(a_multi_homed_sctp_url_keeps_every_address),
          TEST(a_kafka_url_gives_its_first_broker_and_its_topic),
          TEST(different_spellings_of_one_endpoint_are_equal),
          TEST(a_url_is_loopback_only_if_all_its_hosts_are), TEST(a_wrong_url_is_refused_with_its_cause))
