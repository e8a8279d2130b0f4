/* Counts the handshakes of a listener, for each host and in total, and enforces the limits on them. */
#include "transport/tls/admission.h"

#include "weir/transport/receiver.h"

#include <assert.h>
#include <stdlib.h>
#include <sys/resource.h>

enum { HANDSHAKES_MAX = 4096, MEMORY_PER_SOURCE = 32 << 20, MEMORY_MAX = 256 << 20, SECOND_NS = 1000000000 };

/* The handshakes of one source address. */
struct admission_host {
    struct table_entry entry;
    struct ip_address address;
    struct list node;
    struct list entries; /* its unfinished handshakes, oldest first */
    size_t entry_count, memory;
    /* The rate limit, as a time in nanoseconds. Each handshake moves it on by 1 / handshakes_per_second. A
     * host that is booked a whole second ahead is over its rate. */
    int64_t booked_until;
};

static int64_t now_ns(void)
{
    return clock_microseconds() * 1000;
}

/* Frees the hosts that no limit needs any more, or all hosts. */
static void forget_hosts(struct admission *admission, bool all)
{
    int64_t now = now_ns();
    LIST_EACH (host, &admission->hosts, struct admission_host, node) {
        if (!all && (host->entry_count || host->booked_until > now))
            continue;
        table_remove(&admission->by_address, &host->entry);
        list_remove(&host->node);
        free(host);
    }
}

static void on_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)events;
    struct admission *admission = CONTAINER_OF(timer, struct admission, timer);
    admission->settings->events->wake(admission->settings->owner);
    mono_ms now = clock_now().mono;
    LIST_EACH (entry, &admission->entries, struct admission_entry, node) {
        if (entry->expires > now)
            break;
        admission->disconnect(entry, REFUSAL_TIMEOUT, "");
    }
    forget_hosts(admission, false);
    if (list_empty(&admission->hosts))
        ev_timer_stop(loop, timer);
}

void admission_init(struct admission *admission, struct ev_loop *loop,
                    const struct receiver_settings *settings,
                    void (*disconnect)(struct admission_entry *entry, enum refusal reason,
                                       const char *detail))
{
    *admission = (struct admission){.loop = loop, .settings = settings, .disconnect = disconnect};
    list_init(&admission->hosts);
    list_init(&admission->entries);
    list_init(&admission->admitted);
    ev_timer_init(&admission->timer, on_timer, 0, 0.25);
}

/* Returns NULL if memory runs out. */
static struct admission_host *find_or_add_host(struct admission *admission, const struct ip_address *address)
{
    struct admission_host *host = TABLE_FIND(&admission->by_address, address, struct admission_host, entry);
    if (host || !(host = calloc(1, sizeof *host)))
        return host;
    host->address = *address;
    list_init(&host->entries);
    list_append(&admission->hosts, &host->node);
    table_insert(&admission->by_address, &host->entry, &host->address, sizeof host->address);
    if (!ev_is_active(&admission->timer))
        ev_timer_again(admission->loop, &admission->timer);
    return host;
}

/* One host gets at most a quarter of the process's descriptors, so that enough are left for the other hosts
 * and for the outputs. */
static size_t handshakes_per_source(const struct admission *admission)
{
    struct rlimit files = {RLIM_INFINITY, RLIM_INFINITY};
    getrlimit(RLIMIT_NOFILE, &files);
    return size_min(admission->settings->handshakes_per_source, size_max((size_t)(files.rlim_cur / 4), 1));
}

bool admission_enter(struct admission *admission, struct admission_entry *entry, const struct endpoint *from)
{
    const struct receiver_settings *settings = admission->settings;
    struct admission_host *host = find_or_add_host(admission, &from->address);
    int64_t now = now_ns();
    if (!host || host->booked_until >= now + SECOND_NS - SECOND_NS / 10000) {
        settings->events->refused(settings->owner, from, REFUSAL_HANDSHAKE_LIMIT, "");
        return false;
    }
    host->booked_until = (host->booked_until > now ? host->booked_until : now) +
                         SECOND_NS / (int64_t)settings->handshakes_per_second;

    /* A real handshake takes milliseconds, so the oldest one is the least likely to be real. */
    bool full = admission->entry_count >= HANDSHAKES_MAX;
    if (host->entry_count >= handshakes_per_source(admission) || (full && host->entry_count))
        admission->disconnect(LIST_FIRST_ITEM(&host->entries, struct admission_entry, host_node),
                              REFUSAL_HANDSHAKE_LIMIT, "");
    else if (full)
        admission->disconnect(LIST_FIRST_ITEM(&admission->entries, struct admission_entry, node),
                              REFUSAL_HANDSHAKE_LIMIT, "");

    *entry =
        (struct admission_entry){.host = host, .expires = clock_now().mono + settings->handshake_timeout};
    list_append(&admission->entries, &entry->node);
    list_append(&host->entries, &entry->host_node);
    admission->entry_count++;
    host->entry_count++;
    return true;
}

static void set_memory(struct admission *admission, struct admission_entry *entry, size_t memory)
{
    admission->memory += memory - entry->memory;
    entry->host->memory += memory - entry->memory;
    entry->memory = memory;
}

bool admission_charge(struct admission *admission, struct admission_entry *entry, size_t memory)
{
    assert(entry->host);
    struct admission_host *host = entry->host;
    set_memory(admission, entry, memory);
    for (bool own; (own = host->memory > MEMORY_PER_SOURCE) || admission->memory > MEMORY_MAX;) {
        struct admission_entry *oldest =
            own ? LIST_FIRST_ITEM(&host->entries, struct admission_entry, host_node)
                : LIST_FIRST_ITEM(&admission->entries, struct admission_entry, node);
        bool survives = oldest != entry;
        admission->disconnect(oldest, REFUSAL_HANDSHAKE_LIMIT, "they hold too much memory");
        if (!survives)
            return false;
    }
    return true;
}

bool admission_admit(struct admission *admission, struct admission_entry *entry, struct ip_address via,
                     struct tls_peer *tls_peer)
{
    const struct receiver_settings *settings = admission->settings;
    admission_leave(admission, entry);
    if (settings->allow && !address_set_has(settings->allow, ip_bytes(&via))) {
        admission->disconnect(entry, REFUSAL_ADDRESS, "");
        return false;
    }
    if (!tls_peer_recheck(tls_peer, settings->credentials)) {
        admission->disconnect(entry, tls_peer->refusal, buffer_text(&tls_peer->detail));
        return false;
    }
    *entry = (struct admission_entry){.via = via, .tls_peer = tls_peer, .revision = settings->revision};
    list_append(&admission->admitted, &entry->node);
    return true;
}

bool admission_recheck(struct admission *admission)
{
    struct admission_entry *entry = LIST_FIRST_ITEM(&admission->admitted, struct admission_entry, node);
    if (!entry || entry->revision == admission->settings->revision)
        return false;
    admission->settings->events->wake(admission->settings->owner);
    admission_admit(admission, entry, entry->via, entry->tls_peer);
    return true;
}

void admission_leave(struct admission *admission, struct admission_entry *entry)
{
    list_remove(&entry->node);
    if (!entry->host)
        return;
    set_memory(admission, entry, 0);
    admission->entry_count--;
    entry->host->entry_count--;
    entry->host = NULL;
    list_remove(&entry->host_node);
}

void admission_free(struct admission *admission)
{
    assert(list_empty(&admission->entries) && list_empty(&admission->admitted));
    ev_timer_stop(admission->loop, &admission->timer);
    forget_hosts(admission, true);
    table_free(&admission->by_address);
}
