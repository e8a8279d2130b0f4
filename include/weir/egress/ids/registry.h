/* A registry gives each origin a unique number. One gives exporters' domains their outgoing Observation
 * Domain IDs, and others give exporters their addresses in a source prefix. Workers share a registry, so it
 * has a lock. A new exporter takes that lock, but a record never does. */
#pragma once

#include "weir/base/network/address.h"

/* The exporter and the domain that records come from. A collector may learn only the two `shown` members. */
struct origin {
    /* The real address. It is unset for records of many exporters, which go to domain 0. */
    struct ip_address address;
    struct ip_address shown_address;
    uint32_t domain, shown_domain;
};

/* Returns whether the exporter's address is anonymized. */
static inline bool origin_hides_address(const struct origin *origin)
{
    return memcmp(&origin->address, &origin->shown_address, sizeof origin->address) != 0;
}

/* Appends the origin as state files hold it. */
void origin_put(struct buffer *out, const struct origin *origin);

/* Reads what origin_put wrote. Damaged input fails the cursor. */
struct origin origin_take(struct cursor *cursor);

/* An origin, and the hash from which its number is derived. */
struct id_request {
    struct origin origin;
    uint32_t hash;
};

/* Returns the request for this origin. The hash is the first four bytes of SHA-256 over the shown address (4
 * or 16 bytes) and the shown domain (4 bytes, big endian). With a `key` of 32 bytes, it is HMAC-SHA-256
 * instead. Collectors store these IDs, so this must never change. */
struct id_request id_request_of(const struct origin *origin, const uint8_t *key);

/* Makes a registry of the numbers from 1 to `highest`. Two origins whose hashes collide both keep their
 * numbers for good. With `keep_all`, every origin does. */
struct registry *registry_new(uint32_t highest, bool keep_all);

/* Frees the registry, or does nothing for NULL. Every number must have been released. */
void registry_free(struct registry *registry);

/* Takes a reference to the origin's number. A new origin gets the number of its hash or, if another holds
 * that, the next free one. Returns 0 if none is free, or without memory. */
uint32_t registry_acquire(struct registry *registry, const struct id_request *request);

/* Takes a reference to the number that the origin had before a restart. Returns false if the origin now has
 * another number, or the number another origin. */
MUST_USE bool registry_reclaim(struct registry *registry, const struct id_request *request, uint32_t id);

/* Releases a reference from registry_acquire or registry_reclaim. */
void registry_release(struct registry *registry, uint32_t id);

/* Returns the number that the origin has or would get, without taking it. If none is free, it returns one
 * that the origin must share. */
uint32_t registry_peek(struct registry *registry, const struct id_request *request);

/* Appends a state file with the numbers that are kept for good. If they have not changed since the last call,
 * it writes nothing and returns false. */
bool registry_save(struct registry *registry, struct buffer *out);

/* Reads a file from registry_save, and skips numbers that are no longer usable. Returns false if the file is
 * damaged. */
MUST_USE bool registry_restore(struct registry *registry, struct bytes file);
