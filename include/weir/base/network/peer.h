/* What a transport knows of an exporter. */
#pragma once

#include "weir/base/network/address.h"

struct peer {
    struct endpoint endpoint;
    /* The names in its certificate, each with its terminator, the one that admitted it first.
     * Empty on a plain transport. */
    struct bytes names;
};

/* Takes the next name off `names`; NULL at the end. */
static inline const char *names_next(struct bytes *names)
{
    if (!names->len)
        return NULL;
    const char *name = (const char *)names->data;
    *names = bytes_skip(*names, strlen(name) + 1);
    return name;
}

/* How log lines name an exporter: "LISTENER, exporter ADDRESS:PORT (NAME)". */
void peer_describe(struct buffer *out, const char *listener, const struct peer *peer);
