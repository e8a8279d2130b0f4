#include "weir/base/url.h"

#include "weir/base/address.h"

#include <stdio.h>
#include <strings.h>

static const struct scheme schemes[] = {
    {SCHEME_UDP, "udp", 4739, 0},
    {SCHEME_TCP, "tcp", 4739, SCHEME_STREAM | SCHEME_RELIABLE},
    {SCHEME_TLS, "tls", 4740, SCHEME_STREAM | SCHEME_RELIABLE | SCHEME_SECURE},
};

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
    return !host[strspn(host, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_")];
}

/* Reads "HOST[:PORT]", which it may change. */
static bool parse_authority(char *text, struct url *url, struct problem *problem)
{
    bool bracketed = text[0] == '[';
    char *host = text + bracketed;
    char *end = host + strcspn(host, bracketed ? "]" : ":");
    if (bracketed && !*end)
        return FAIL(problem, "the ] after the IPv6 address is missing");
    char *rest = end + bracketed;
    if (!bracketed && *rest && strchr(rest + 1, ':'))
        return FAIL(problem, "an IPv6 address needs brackets, as in [2001:db8::1]:4739");

    uint64_t port = url->scheme->default_port;
    if (*rest && (*rest != ':' || !text_to_u64(rest + 1, &port) || port < 1 || port > 65535))
        return FAIL(problem, "the port must be a number from 1 to 65535");
    *end = 0;
    if (!*host)
        return FAIL(problem, "the host is missing; 0.0.0.0 or [::] stands for every local address");
    if (strlen(host) >= sizeof url->host || !host_is_valid(host, bracketed))
        return FAIL(problem, "'%s' is not a host name or IP address", host);
    snprintf(url->host, sizeof url->host, "%s", host);
    url->port = (uint16_t)port;
    return true;
}

bool url_parse(const char *text, struct url *url, struct problem *problem)
{
    *url = (struct url){0};
    const char *separator = strstr(text, "://");
    if (!separator || strlen(text) >= sizeof url->text)
        return FAIL(problem, "'%.80s' is not a URL; write one like udp://192.0.2.1:4739", text);
    if (!parse_scheme(text, (size_t)(separator - text), url, problem))
        return false;
    snprintf(url->text, sizeof url->text, "%s", text);

    char authority[sizeof url->text];
    snprintf(authority, sizeof authority, "%s", separator + 3);
    char *tail = authority + strcspn(authority, "/?#");
    bool ok = !*tail || strcmp(tail, "/") == 0 || FAIL(problem, "nothing may follow the host and port");
    *tail = 0;
    if (ok && parse_authority(authority, url, problem))
        return true;
    problem_prefix(problem, "in %s, ", text);
    return false;
}

bool url_is_loopback(const struct url *url)
{
    struct ip_address address;
    return ip_parse(url->host, &address) ? ip_is_loopback(&address) : strcasecmp(url->host, "localhost") == 0;
}
