/* What a transport knows about the exporter at the other end of a session. */
#pragma once

#include "weir/base/network/address.h"

struct peer {
    struct endpoint endpoint;
    /* The names in the exporter's certificate, as NUL-terminated strings. The name by which the exporter was
     * admitted comes first. There are none on a transport without certificates. */
    struct bytes names;
};

/* Returns the first of the NUL-terminated strings in `names` and moves past it. Returns NULL at the end. */
static inline const char *names_next(struct bytes *names)
{
    if (!names->len)
        return NULL;
    const char *name = (const char *)names->data;
    *names = bytes_skip(*names, strlen(name) + 1);
    return name;
}

/* Appends the exporter as log lines name it: "LISTENER, exporter ADDRESS:PORT (NAME)". Parts that are not
 * known are left out. */
void peer_describe(struct buffer *out, const char *listener, const struct peer *peer);
