/* Derives a number from each origin's hash, resolves collisions, and saves the numbers that must survive a
 * restart. */
#include "weir/egress/ids/registry.h"

#include "weir/base/files.h"
#include "weir/base/log.h"
#include "weir/base/table.h"

#include <assert.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>
#include <pthread.h>
#include <stdlib.h>

#define TITLE "weir numbers 1"

enum { KEPT_MAX = 65536, KEY_LEN = 32 };

struct registration {
    struct table_entry by_request, by_id;
    struct list kept_node;
    struct id_request request;
    uint32_t id;
    size_t references; /* being in the `kept` list counts as one */
    bool is_restored;  /* it comes from a file, and no exporter has asked for it since */
};

struct registry {
    pthread_mutex_t lock;
    uint32_t highest;
    bool keep_all, changed;
    struct table by_request, by_id;
    struct list kept;
    size_t kept_count;
};

void origin_put(struct buffer *out, const struct origin *origin)
{
    ip_put(out, &origin->address);
    ip_put(out, &origin->shown_address);
    buffer_put_uint(out, 4, origin->domain);
    buffer_put_uint(out, 4, origin->shown_domain);
}

struct origin origin_take(struct cursor *cursor)
{
    struct origin origin = {.address = ip_take(cursor)};
    origin.shown_address = ip_take(cursor);
    origin.domain = cursor_u32(cursor);
    origin.shown_domain = cursor_u32(cursor);
    return origin;
}

struct id_request id_request_of(const struct origin *origin, const uint8_t *key)
{
    uint8_t input[16 + 4], digest[SHA256_DIGEST_LENGTH] = {0};
    size_t len = origin->shown_address.len;
    memcpy(input, origin->shown_address.bytes, len);
    store_u32(input + len, origin->shown_domain);
    if (key)
        HMAC(EVP_sha256(), key, KEY_LEN, input, len + 4, digest, NULL);
    else
        SHA256(input, len + 4, digest);
    return (struct id_request){*origin, load_u32(digest)};
}

struct registry *registry_new(uint32_t highest, bool keep_all)
{
    assert(highest > 0);
    struct registry *registry = calloc(1, sizeof *registry);
    if (!registry)
        out_of_memory();
    pthread_mutex_init(&registry->lock, NULL);
    list_init(&registry->kept);
    registry->highest = highest;
    registry->keep_all = keep_all;
    return registry;
}

void registry_free(struct registry *registry)
{
    if (!registry)
        return;
    LIST_EACH (registration, &registry->kept, struct registration, kept_node)
        free(registration);
    table_free(&registry->by_request);
    table_free(&registry->by_id);
    pthread_mutex_destroy(&registry->lock);
    free(registry);
}

static struct registration *holder_of(const struct registry *registry, uint32_t id)
{
    return TABLE_FIND(&registry->by_id, &id, struct registration, by_id);
}

static struct registration *find(const struct registry *registry, const struct id_request *request)
{
    return TABLE_FIND(&registry->by_request, request, struct registration, by_request);
}

/* Returns the number for the hash, which is never 0. To a collector, domain 0 means "no particular domain",
 * and number 0 in a prefix is the network's own address. */
static uint32_t first_choice(const struct registry *registry, const struct id_request *request)
{
    return (request->hash ? request->hash - 1 : 0) % registry->highest + 1;
}

/* Returns the first free number from the first choice on, or 0 if all are taken. */
static uint32_t free_id(const struct registry *registry, const struct id_request *request)
{
    if (registry->by_id.count >= registry->highest)
        return 0;
    uint32_t id = first_choice(registry, request);
    while (holder_of(registry, id))
        id = id % registry->highest + 1;
    return id;
}

/* Keeps the number for good, unless KEPT_MAX numbers are kept already. */
static void keep(struct registry *registry, struct registration *registration)
{
    if (list_linked(&registration->kept_node) || registry->kept_count == KEPT_MAX)
        return;
    list_append(&registry->kept, &registration->kept_node);
    registration->references++;
    registry->kept_count++;
    registry->changed = true;
}

// NOLINTBEGIN(clang-analyzer-unix.Malloc): the tables hold a new registration
static struct registration *add(struct registry *registry, const struct id_request *request, uint32_t id)
{
    struct registration *registration = id ? calloc(1, sizeof *registration) : NULL;
    if (!registration)
        return NULL;
    registration->request = *request;
    registration->id = id;
    registration->is_restored = true; /* until registry_acquire hands it out */
    table_insert(&registry->by_request, &registration->by_request, &registration->request, sizeof *request);
    table_insert(&registry->by_id, &registration->by_id, &registration->id, sizeof id);
    return registration;
}

/* After a collision both origins keep their numbers, or the order of their arrival after a restart could swap
 * them. */
static struct registration *add_with_free_id(struct registry *registry, const struct id_request *request)
{
    const struct origin *origin = &request->origin;
    struct registration *holder = holder_of(registry, first_choice(registry, request));
    struct registration *registration = add(registry, request, free_id(registry, request));
    if (registration && (holder || registry->keep_all))
        keep(registry, registration);
    if (!registration || !holder || registry->keep_all)
        return registration;
    keep(registry, holder);

    /* Truncated or zeroed addresses are meant to look alike, so their collisions are not logged. */
    if (!origin_hides_address(origin))
        log_warn("exporter %s, domain %u: the outgoing domain ID %u is taken; using %u",
                 ip_zoned_label(&origin->address).text, origin->domain, request->hash, registration->id);
    return registration;
}

/* Release 0.1.0 saved link-local addresses without their zones. The first exporter with such an address takes
 * the saved number over. */
static struct registration *take_over_without_zone(struct registry *registry,
                                                   const struct id_request *request)
{
    struct id_request saved = *request;
    saved.origin.address.zone = saved.origin.shown_address.zone = 0;
    struct registration *registration = request->origin.address.zone ? find(registry, &saved) : NULL;
    if (!registration || !registration->is_restored)
        return NULL;
    table_remove(&registry->by_request, &registration->by_request);
    registration->request = *request;
    table_insert(&registry->by_request, &registration->by_request, &registration->request, sizeof *request);
    registry->changed |= list_linked(&registration->kept_node);
    return registration;
}

uint32_t registry_acquire(struct registry *registry, const struct id_request *request)
{
    uint32_t id = 0;
    pthread_mutex_lock(&registry->lock);
    struct registration *registration = find(registry, request);
    if (!registration)
        registration = take_over_without_zone(registry, request);
    if (registration || (registration = add_with_free_id(registry, request))) {
        registration->is_restored = false;
        registration->references++;
        id = registration->id;
    }
    pthread_mutex_unlock(&registry->lock);
    return id;
}

bool registry_reclaim(struct registry *registry, const struct id_request *request, uint32_t id)
{
    pthread_mutex_lock(&registry->lock);
    struct registration *registration = find(registry, request);
    if (!registration && id <= registry->highest && !holder_of(registry, id))
        registration = add(registry, request, id);
    bool ok = registration && registration->id == id;
    if (ok)
        registration->references++;
    pthread_mutex_unlock(&registry->lock);
    return ok;
}

bool registry_restore(struct registry *registry, struct bytes file)
{
    struct cursor body;
    if (!state_open(file, TITLE, &body))
        return false;
    pthread_mutex_lock(&registry->lock);
    while (body.rest.len) {
        struct id_request request = {.origin = origin_take(&body)};
        request.hash = cursor_u32(&body);
        uint32_t id = cursor_u32(&body);
        bool usable = id <= registry->highest && !holder_of(registry, id) && !find(registry, &request) &&
                      registry->kept_count < KEPT_MAX;
        struct registration *registration = usable ? add(registry, &request, id) : NULL;
        if (registration)
            keep(registry, registration);
    }
    registry->changed = false;
    pthread_mutex_unlock(&registry->lock);
    return !body.failed;
}
// NOLINTEND(clang-analyzer-unix.Malloc)

void registry_release(struct registry *registry, uint32_t id)
{
    pthread_mutex_lock(&registry->lock);
    struct registration *registration = holder_of(registry, id);
    assert(registration && registration->references);
    if (--registration->references == 0) {
        table_remove(&registry->by_request, &registration->by_request);
        table_remove(&registry->by_id, &registration->by_id);
        free(registration);
    }
    pthread_mutex_unlock(&registry->lock);
}

uint32_t registry_peek(struct registry *registry, const struct id_request *request)
{
    pthread_mutex_lock(&registry->lock);
    const struct registration *known = find(registry, request);
    uint32_t id = known ? known->id : free_id(registry, request);
    pthread_mutex_unlock(&registry->lock);
    return id ? id : first_choice(registry, request);
}

bool registry_save(struct registry *registry, struct buffer *out)
{
    pthread_mutex_lock(&registry->lock);
    bool changed = registry->changed;
    registry->changed = false;
    if (changed) {
        state_begin(out, TITLE);
        LIST_EACH (registration, &registry->kept, struct registration, kept_node) {
            origin_put(out, &registration->request.origin);
            buffer_put_uint(out, 4, registration->request.hash);
            buffer_put_uint(out, 4, registration->id);
        }
        state_end(out);
    }
    pthread_mutex_unlock(&registry->lock);
    return changed;
}
