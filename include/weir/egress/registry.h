/* Gives each exporter address and domain its outgoing Observation Domain ID. It is the one thing that
 * workers share: a new exporter takes its lock, a record never does. */
#pragma once

#include "weir/base/address.h"

struct origin {
    /* Tell exporters apart. No address: records of many exporters, for domain 0. */
    struct ip_address address;
    struct ip_address shown_address; /* this and `shown_domain` are all that a collector may learn */
    uint32_t domain, shown_domain;
};

struct registry *registry_new(void);
void registry_free(struct registry *registry);

/* The first four bytes of SHA-256 over the shown address (4 or 16 bytes) and domain (4 bytes, big
 * endian). Collectors store these IDs, so this can never change. */
uint32_t origin_hash(const struct origin *origin);

/* The origin's hash or, if another origin holds that, the next free ID. 0 without memory. */
uint32_t registry_acquire(struct registry *registry, const struct origin *origin);
void registry_release(struct registry *registry, uint32_t id);

/* The ID that the origin has, or would get, without taking it. */
uint32_t registry_peek(struct registry *registry, const struct origin *origin);
