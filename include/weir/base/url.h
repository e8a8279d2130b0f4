/* The URLs of listeners and collectors, and what each scheme can do. */
#pragma once

#include "weir/base/problem.h"

enum scheme_trait {
    SCHEME_STREAM = 1,   /* bytes without message boundaries */
    SCHEME_RELIABLE = 2, /* templates last as long as the session, and can be withdrawn */
    SCHEME_SECURE = 4,   /* both ends show a certificate */
};

enum scheme_id { SCHEME_UDP, SCHEME_TCP, SCHEME_TLS };

struct scheme {
    enum scheme_id id;
    const char *name;
    uint16_t default_port;
    unsigned traits;
};

struct url {
    const struct scheme *scheme;
    char host[256]; /* without brackets */
    uint16_t port;
    char text[320]; /* as written */
};

MUST_USE bool url_parse(const char *text, struct url *url, struct problem *problem);

static inline bool url_is(const struct url *url, enum scheme_trait trait)
{
    return url->scheme->traits & trait;
}

/* Judged by the text alone: a loopback address, or the name localhost. */
bool url_is_loopback(const struct url *url);
