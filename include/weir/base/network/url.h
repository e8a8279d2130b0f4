/* Parses the URLs of listeners, collectors and health probes, and describes what each scheme can do. */
#pragma once

#include "weir/base/network/address.h"

/* The properties of a scheme, as bits. Test them with url_is. */
enum scheme_trait {
    SCHEME_STREAM = 1,   /* it carries bytes without message boundaries */
    SCHEME_RELIABLE = 2, /* templates last as long as the session, and can be withdrawn */
    SCHEME_SECURE = 4,   /* it is encrypted, and both ends show a certificate */
    SCHEME_SCTP = 8,     /* it uses SCTP, by itself or inside UDP */
    SCHEME_BROKER = 16,  /* brokers store the messages for any reader; protected only with credentials */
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
    SCHEME_HTTP, /* only for health probes */
};

/* The protocol that a URL's port belongs to. Two listeners can conflict only within one port space. */
enum port_space { PORTS_UDP, PORTS_TCP, PORTS_SCTP, PORTS_NONE };

/* How many addresses a multi-homed SCTP endpoint may have after its first host. */
enum { FURTHER_ADDRESSES_MAX = 7 };

/* The consumer group of a kafka:// listener that names none. */
#define KAFKA_GROUP "weir"

struct scheme {
    const char *name;
    enum scheme_id id;
    uint16_t default_port;
    unsigned traits; /* bits of enum scheme_trait */
    enum port_space ports;
};

/* A parsed URL. It owns no memory, so it can be copied by assignment. */
struct url {
    const struct scheme *scheme;
    char host[256]; /* the first host, without the brackets of an IPv6 address */
    uint16_t port;
    uint16_t sctp_port; /* for sctp-udp://, the SCTP port inside UDP; for other SCTP schemes, `port` */
    struct ip_address further[FURTHER_ADDRESSES_MAX]; /* the other addresses of a multi-homed SCTP endpoint */
    size_t further_count;
    bool further_remote; /* a Kafka broker after the first is not on loopback */
    size_t path;         /* the offset in `text` of a file or HTTP path, or of a Kafka topic; otherwise 0 */
    char text[512];      /* the URL as written, except that the scheme is in lower case */
};

/* Parses the URL of a listener or a collector. It does not resolve host names. */
MUST_USE bool url_parse(const char *text, struct url *url, struct problem *problem);

/* Parses the URL of a health probe: tcp://HOST:PORT or http://HOST[:PORT][/PATH]. */
MUST_USE bool url_parse_probe(const char *text, struct url *url, struct problem *problem);

/* Returns whether the URL's scheme has the trait. */
static inline bool url_is(const struct url *url, enum scheme_trait trait)
{
    return url->scheme->traits & trait;
}

/* Returns whether traffic to or from the URL is encrypted. `has_tls` says whether its listener or output
 * names TLS credentials. */
static inline bool url_is_protected(const struct url *url, bool has_tls)
{
    return url_is(url, SCHEME_SECURE) || (has_tls && url_is(url, SCHEME_BROKER));
}

/* Returns whether both URLs name the same endpoint, even if they are spelt differently. URLs with a path or a
 * topic are equal only if their texts are. */
bool url_equal(const struct url *a, const struct url *b);

/* Returns whether the URL stays on this host: it names a file, or only loopback addresses and localhost. It
 * looks at the text alone and resolves no name. */
bool url_is_loopback(const struct url *url);

/* Gets one of the URL's addresses. Index 0 is the first host, and 1 to `further_count` are the further
 * addresses. Returns false only for index 0, if that host is a name. */
MUST_USE bool url_address(const struct url *url, size_t index, struct ip_address *address);
