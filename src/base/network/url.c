/* Holds the table of URL schemes, and parses and compares URLs. */
#include "weir/base/network/url.h"

#include <assert.h>
#include <stdio.h>
#include <strings.h>

#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_"

static const struct scheme schemes[] = {
    {.name = "udp", .id = SCHEME_UDP, .default_port = 4739, .ports = PORTS_UDP},
    {.name = "tcp",
     .id = SCHEME_TCP,
     .default_port = 4739,
     .traits = SCHEME_STREAM | SCHEME_RELIABLE,
     .ports = PORTS_TCP},
    {.name = "tls",
     .id = SCHEME_TLS,
     .default_port = 4740,
     .traits = SCHEME_STREAM | SCHEME_RELIABLE | SCHEME_SECURE,
     .ports = PORTS_TCP},
    {.name = "dtls", .id = SCHEME_DTLS, .default_port = 4740, .traits = SCHEME_SECURE, .ports = PORTS_UDP},
    {.name = "sctp",
     .id = SCHEME_PLAIN_SCTP,
     .default_port = 4739,
     .traits = SCHEME_SCTP | SCHEME_RELIABLE,
     .ports = PORTS_SCTP},
    {.name = "dtls-sctp",
     .id = SCHEME_DTLS_SCTP,
     .default_port = 4740,
     .traits = SCHEME_SCTP | SCHEME_RELIABLE | SCHEME_SECURE,
     .ports = PORTS_SCTP},
    {.name = "sctp-udp",
     .id = SCHEME_SCTP_UDP,
     .default_port = 9899,
     .traits = SCHEME_SCTP | SCHEME_RELIABLE,
     .ports = PORTS_UDP},
    {.name = "file", .id = SCHEME_FILE, .traits = SCHEME_STREAM | SCHEME_RELIABLE, .ports = PORTS_NONE},
    {.name = "kafka",
     .id = SCHEME_KAFKA,
     .default_port = 9092,
     .traits = SCHEME_RELIABLE | SCHEME_BROKER,
     .ports = PORTS_NONE},
};

/* This scheme is not in the table, because only health probes may use it. */
static const struct scheme http = {.name = "http", .id = SCHEME_HTTP, .default_port = 80, .ports = PORTS_TCP};

/* Looks up the first `len` bytes of `text`. It goes through the table backwards, because the list of schemes
 * for the error message is built from its end. */
static bool parse_scheme(const char *text, size_t len, struct url *url, struct problem *problem)
{
    struct problem known = {0};
    for (size_t i = COUNT_OF(schemes); i--;) {
        if (strlen(schemes[i].name) == len && strncasecmp(text, schemes[i].name, len) == 0) {
            url->scheme = &schemes[i];
            return true;
        }
        problem_prefix(&known, "%s%s://", i ? ", " : "", schemes[i].name);
    }
    return FAIL(problem, "the scheme %.*s:// is not supported; use one of %s", (int)len, text, known.text);
}

/* A host in brackets is an IPv6 address, perhaps with a %zone. A host of only digits and dots must be an IPv4
 * address. Anything else is a name. */
static bool host_is_valid(const char *host, bool bracketed)
{
    struct ip_address address;
    if (bracketed) {
        char bare[64];
        snprintf(bare, sizeof bare, "%.*s", (int)strcspn(host, "%"), host);
        return ip_parse(bare, &address) && address.len == 16;
    }
    if (!host[strspn(host, "0123456789.")])
        return ip_parse(host, &address);
    return !host[strspn(host, NAME_CHARACTERS)];
}

static bool parse_port(const char *text, uint16_t *port, struct problem *problem)
{
    uint64_t number;
    if (!text_to_u64(text, &number) || number < 1 || number > 65535)
        return FAIL(problem, "the port must be a number from 1 to 65535");
    *port = (uint16_t)number;
    return true;
}

/* Stores the first host in `host`, and later ones as further SCTP addresses. */
static bool add_host(const char *host, bool bracketed, struct url *url, struct problem *problem)
{
    if (!*host)
        return FAIL(problem, "the host is missing%s",
                    url_is(url, SCHEME_BROKER) ? "" : "; 0.0.0.0 or [::] stands for every local address");
    if (strlen(host) >= sizeof url->host || !host_is_valid(host, bracketed))
        return FAIL(problem, "'%s' is not a host name or IP address", host);
    if (!url->host[0]) {
        snprintf(url->host, sizeof url->host, "%s", host);
        return true;
    }
    if (url->scheme->ports != PORTS_SCTP)
        return FAIL(problem, "only sctp://, dtls-sctp:// and kafka:// take several addresses");
    if (url->further_count == FURTHER_ADDRESSES_MAX || !ip_parse(host, &url->further[url->further_count++]))
        return FAIL(problem, "after the first host may come up to %d IP addresses", FURTHER_ADDRESSES_MAX);
    return true;
}

/* Parses "HOST[:PORT]", and modifies `text` while it does so. */
static bool parse_host(char *text, bool port_allowed, struct url *url, struct problem *problem)
{
    bool bracketed = text[0] == '[';
    char *host = text + bracketed;
    char *end = host + strcspn(host, bracketed ? "]" : ":");
    if (bracketed && !*end)
        return FAIL(problem, "the ] after the IPv6 address is missing");
    char *rest = end + bracketed;
    if (!bracketed && *rest && strchr(rest + 1, ':'))
        return FAIL(problem, "an IPv6 address needs brackets, as in [2001:db8::1]:4739");
    if (*rest && (!port_allowed || *rest != ':'))
        return FAIL(problem, "the port comes once, after a colon behind the last host");
    if (*rest && !parse_port(rest + 1, &url->port, problem))
        return false;
    *end = 0;
    return add_host(host, bracketed, url, problem);
}

/* Checks a Kafka broker after the first. Each broker has its own port. The struct stores only the first
 * broker's host and port; the others remain in the URL's text. */
static bool parse_further_broker(char *text, struct url *url, struct problem *problem)
{
    struct url broker = {.scheme = url->scheme};
    if (!parse_host(text, true, &broker, problem))
        return false;
    url->further_remote |= !url_is_loopback(&broker);
    return true;
}

static bool parse_topic(const char *tail, struct url *url, struct problem *problem)
{
    enum { TOPIC_MAX = 249 };
    const char *topic = tail + (*tail == '/');
    if (!*topic)
        return FAIL(problem, "the topic is missing, as in kafka://broker/flows");
    url->path = strlen(url->text) - strlen(topic);
    return (!topic[strspn(topic, NAME_CHARACTERS)] && strlen(topic) <= TOPIC_MAX) ||
           FAIL(problem, "a topic has up to %d letters, digits, dots, dashes and underscores", TOPIC_MAX);
}

/* Parses what follows the port: a Kafka topic, an HTTP path, or the query of sctp-udp://. */
static bool parse_tail(const char *tail, struct url *url, struct problem *problem)
{
    static const char query[] = "?sctp_port=";
    bool tunnelled = url->scheme->id == SCHEME_SCTP_UDP;
    if (url_is(url, SCHEME_BROKER))
        return parse_topic(tail, url, problem);
    if (url->scheme == &http) {
        url->path = strlen(url->text) - strlen(tail);
        for (; *tail; tail++)
            if (*tail <= ' ' || *tail > '~')
                return FAIL(problem, "a space or other such character must be written like %%20");
        return true;
    }
    tail += *tail == '/';
    url->sctp_port = 4739;
    if (tunnelled && strncasecmp(tail, query, strlen(query)) == 0)
        return parse_port(tail + strlen(query), &url->sctp_port, problem);
    return !*tail ||
           FAIL(problem, "nothing%s may follow the host and port", tunnelled ? " but ?sctp_port=N" : "");
}

/* Parses a whole URL. If `scheme` is NULL, the scheme is looked up in the table. */
static bool parse(const char *text, const struct scheme *scheme, struct url *url, struct problem *problem)
{
    *url = (struct url){.scheme = scheme};
    const char *separator = strstr(text, "://");
    if (strlen(text) >= sizeof url->text)
        return FAIL(problem, "a URL has at most %zu bytes", sizeof url->text - 1);
    if (!separator)
        return FAIL(problem, "'%.80s' is not a URL; write one like udp://192.0.2.1:4739", text);
    if (!scheme && !parse_scheme(text, (size_t)(separator - text), url, problem))
        return false;
    snprintf(url->text, sizeof url->text, "%s%s", url->scheme->name, separator);

    if (url->scheme->id == SCHEME_FILE) {
        url->path = (size_t)(separator + 3 - text);
        return text[url->path] == '/' ||
               FAIL(problem, "in %s, the folder must be a whole path, as in file:///var/flows", text);
    }

    if (url_is(url, SCHEME_BROKER) && strchr(text, '@'))
        return FAIL(problem, "a URL takes no user or password; they are settings under 'kafka'");

    char authority[sizeof url->text];
    snprintf(authority, sizeof authority, "%s", separator + 3);
    char *tail = authority + strcspn(authority, "/?#");
    bool ok = parse_tail(tail, url, problem);
    *tail = 0;
    url->port = url->scheme->default_port;
    for (char *rest = authority; ok && rest;) {
        char *host = strsep(&rest, ",");
        ok = url_is(url, SCHEME_BROKER) && host != authority
                 ? parse_further_broker(host, url, problem)
                 : parse_host(host, !rest || url_is(url, SCHEME_BROKER), url, problem);
    }
    if (url->scheme->ports == PORTS_SCTP)
        url->sctp_port = url->port;
    if (!ok)
        problem_prefix(problem, "in %s, ", text);
    return ok;
}

bool url_parse(const char *text, struct url *url, struct problem *problem)
{
    return parse(text, NULL, url, problem);
}

bool url_parse_probe(const char *text, struct url *url, struct problem *problem)
{
    const char *colon = strrchr(text, ':');
    if (strncasecmp(text, "http://", 7) == 0)
        return parse(text, &http, url, problem);
    if (strncasecmp(text, "tcp://", 6) != 0 || colon == text + 3 || strchr(colon, ']'))
        return FAIL(problem, "a probe is tcp://HOST:PORT or http://HOST:PORT/PATH, not '%.80s'", text);
    return url_parse(text, url, problem);
}

bool url_is_loopback(const struct url *url)
{
    if (url->scheme->id == SCHEME_FILE)
        return true;
    if (url->further_remote)
        return false;
    for (size_t i = 0; i < url->further_count; i++)
        if (!ip_is_loopback(&url->further[i]))
            return false;
    struct ip_address address;
    return ip_parse(url->host, &address) ? ip_is_loopback(&address) : strcasecmp(url->host, "localhost") == 0;
}

bool url_address(const struct url *url, size_t index, struct ip_address *address)
{
    assert(index <= url->further_count);
    if (index)
        *address = url->further[index - 1];
    return index || ip_parse(url->host, address);
}

static bool same_host(const char *a, const char *b)
{
    struct ip_address first, second;
    return strcasecmp(a, b) == 0 ||
           (ip_parse(a, &first) && ip_parse(b, &second) && memcmp(&first, &second, sizeof first) == 0);
}

bool url_equal(const struct url *a, const struct url *b)
{
    if (a->scheme != b->scheme || a->path || b->path)
        return a->scheme == b->scheme && strcmp(a->text, b->text) == 0;
    return a->port == b->port && same_host(a->host, b->host) && a->sctp_port == b->sctp_port &&
           a->further_count == b->further_count &&
           memcmp(a->further, b->further, a->further_count * sizeof *a->further) == 0;
}
