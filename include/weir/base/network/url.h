/* The URLs of listeners and collectors, and what each scheme can do. */
#pragma once

#include "weir/base/network/address.h"

enum scheme_trait {
    SCHEME_STREAM = 1,   /* bytes without message boundaries */
    SCHEME_RELIABLE = 2, /* templates last as long as the session, and can be withdrawn */
    SCHEME_SECURE = 4,   /* both ends show a certificate */
    SCHEME_SCTP = 8,     /* SCTP, by itself or inside UDP */
    SCHEME_BROKER = 16,  /* brokers keep its messages for any reader; protected if it has credentials */
};

enum scheme_id {
    SCHEME_UDP,
    SCHEME_TCP,
    SCHEME_TLS,
    SCHEME_DTLS,
    SCHEME_PLAIN_SCTP,
    SCHEME_DTLS_SCTP,
    SCHEME_SCTP_UDP,
    SCHEME_FILE,
    SCHEME_KAFKA,
    SCHEME_HTTP, /* only for probes */
};

/* Whose port a URL's port is. */
enum port_space { PORTS_UDP, PORTS_TCP, PORTS_SCTP, PORTS_NONE };

enum { FURTHER_ADDRESSES_MAX = 7 };

/* The consumer group of a kafka:// listener that names none. */
#define KAFKA_GROUP "weir"

struct scheme {
    const char *name;
    enum scheme_id id;
    uint16_t default_port;
    unsigned traits;
    enum port_space ports;
};

struct url {
    const struct scheme *scheme;
    char host[256]; /* without brackets */
    uint16_t port;
    uint16_t sctp_port;                               /* inside UDP, or else `port` */
    struct ip_address further[FURTHER_ADDRESSES_MAX]; /* of a multi-homed SCTP endpoint */
    size_t further_count;
    bool further_remote; /* a further Kafka broker is not on loopback */
    size_t path;    /* where it starts in the text of a file or HTTP URL, or a Kafka URL's topic; else 0 */
    char text[512]; /* as written, but for a scheme in lower case */
};

MUST_USE bool url_parse(const char *text, struct url *url, struct problem *problem);

/* tcp://HOST:PORT or http://HOST[:PORT][/PATH] */
MUST_USE bool url_parse_probe(const char *text, struct url *url, struct problem *problem);

static inline bool url_is(const struct url *url, enum scheme_trait trait)
{
    return url->scheme->traits & trait;
}

/* `has_tls` is whether its listener or output names credentials. */
static inline bool url_is_protected(const struct url *url, bool has_tls)
{
    return url_is(url, SCHEME_SECURE) || (has_tls && url_is(url, SCHEME_BROKER));
}

/* Whether both name the same ends, however they are spelt. */
bool url_equal(const struct url *a, const struct url *b);

/* Judged by the text alone: only loopback addresses, the name localhost, or a file. */
bool url_is_loopback(const struct url *url);

/* Address 0 is the host, unless that is a name; the further ones follow. */
MUST_USE bool url_address(const struct url *url, size_t index, struct ip_address *address);
