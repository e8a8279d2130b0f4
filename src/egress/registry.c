#include "weir/egress/registry.h"

#include "weir/base/log.h"
#include "weir/base/table.h"

#include <openssl/sha.h>
#include <pthread.h>
#include <stdlib.h>

struct registration {
    struct table_entry by_origin, by_id;
    struct origin origin;
    uint32_t id;
    size_t references;
};

struct registry {
    pthread_mutex_t lock;
    struct table by_origin, by_id;
};

struct registry *registry_new(void)
{
    struct registry *registry = calloc(1, sizeof *registry);
    if (registry)
        pthread_mutex_init(&registry->lock, NULL);
    return registry;
}

void registry_free(struct registry *registry)
{
    if (!registry)
        return;
    table_free(&registry->by_origin);
    table_free(&registry->by_id);
    pthread_mutex_destroy(&registry->lock);
    free(registry);
}

uint32_t origin_hash(const struct origin *origin)
{
    uint8_t input[16 + 4], digest[SHA256_DIGEST_LENGTH] = {0};
    size_t len = origin->shown_address.len;
    memcpy(input, origin->shown_address.bytes, len);
    store_u32(input + len, origin->shown_domain);
    SHA256(input, len + 4, digest);
    return load_u32(digest);
}

/* 0 means "no particular domain" to a collector. */
static uint32_t free_id(const struct registry *registry, uint32_t id)
{
    while (!id || TABLE_FIND(&registry->by_id, &id, struct registration, by_id))
        id++;
    return id;
}

static struct registration *add(struct registry *registry, const struct origin *origin)
{
    struct registration *registration = calloc(1, sizeof *registration);
    if (!registration)
        return NULL;
    uint32_t hash = origin_hash(origin);
    registration->origin = *origin;
    registration->id = free_id(registry, hash);
    /* Addresses that are truncated or zeroed are meant to look alike. */
    if (registration->id != hash &&
        memcmp(&origin->address, &origin->shown_address, sizeof origin->address) == 0)
        log_warn("exporter %s, domain %u: the outgoing domain ID %u is taken; using %u",
                 ip_label(&origin->address).text, origin->domain, hash, registration->id);
    table_insert(&registry->by_origin, &registration->by_origin, &registration->origin, sizeof *origin);
    table_insert(&registry->by_id, &registration->by_id, &registration->id, sizeof registration->id);
    return registration;
}

// NOLINTBEGIN(clang-analyzer-unix.Malloc): the tables hold a new registration
uint32_t registry_acquire(struct registry *registry, const struct origin *origin)
{
    uint32_t id = 0;
    pthread_mutex_lock(&registry->lock);
    struct registration *registration =
        TABLE_FIND(&registry->by_origin, origin, struct registration, by_origin);
    if (registration || (registration = add(registry, origin))) {
        registration->references++;
        id = registration->id;
    }
    pthread_mutex_unlock(&registry->lock);
    return id;
}
// NOLINTEND(clang-analyzer-unix.Malloc)

void registry_release(struct registry *registry, uint32_t id)
{
    pthread_mutex_lock(&registry->lock);
    struct registration *registration = TABLE_FIND(&registry->by_id, &id, struct registration, by_id);
    if (--registration->references == 0) {
        table_remove(&registry->by_origin, &registration->by_origin);
        table_remove(&registry->by_id, &registration->by_id);
        free(registration);
    }
    pthread_mutex_unlock(&registry->lock);
}

uint32_t registry_peek(struct registry *registry, const struct origin *origin)
{
    pthread_mutex_lock(&registry->lock);
    const struct registration *known =
        TABLE_FIND(&registry->by_origin, origin, struct registration, by_origin);
    uint32_t id = known ? known->id : free_id(registry, origin_hash(origin));
    pthread_mutex_unlock(&registry->lock);
    return id;
}
