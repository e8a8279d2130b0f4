/* Gives each origin a number: an exporter's domain its outgoing Observation Domain ID, or an exporter its
 * place in a prefix of source addresses. It is the one thing that workers share: a new exporter takes its
 * lock, a record never does. */
#pragma once

#include "weir/base/network/address.h"

struct origin {
    /* Tell exporters apart. No address: records of many exporters, for domain 0. */
    struct ip_address address;
    struct ip_address shown_address; /* this and `shown_domain` are all that a collector may learn */
    uint32_t domain, shown_domain;
};

static inline bool origin_hides_address(const struct origin *origin)
{
    return memcmp(&origin->address, &origin->shown_address, sizeof origin->address) != 0;
}

void origin_put(struct buffer *out, const struct origin *origin);
struct origin origin_take(struct cursor *cursor);

/* An origin with the number that it would like. */
struct id_request {
    struct origin origin;
    uint32_t hash;
};

/* The hash is the first four bytes of SHA-256, or with a key of 32 bytes of HMAC-SHA-256, over the shown
 * address (4 or 16 bytes) and domain (4 bytes, big endian). Collectors store these IDs, so this can never
 * change. */
struct id_request id_request_of(const struct origin *origin, const uint8_t *key);

/* Numbers go from 1 to `highest`. Both parties to a collision keep theirs for good; with `keep_all`, so does
 * every origin. */
struct registry *registry_new(uint32_t highest, bool keep_all);
void registry_free(struct registry *registry);

/* The claim's hash or, if another holds that, the next free number. 0 if there is none, or no memory. */
uint32_t registry_acquire(struct registry *registry, const struct id_request *request);

/* For a number that the origin had before a restart. False if either is now bound otherwise. */
MUST_USE bool registry_reclaim(struct registry *registry, const struct id_request *request, uint32_t id);
void registry_release(struct registry *registry, uint32_t id);

/* The number that the origin has, or would get, without taking it. If none is free, one that it must share.
 */
uint32_t registry_peek(struct registry *registry, const struct id_request *request);

/* The numbers that are kept for good, as a state file. False, and nothing written, if they have not changed.
 */
bool registry_save(struct registry *registry, struct buffer *out);
MUST_USE bool registry_restore(struct registry *registry, struct bytes file);
