#include "transport/tls/admission.h"

#include <stdlib.h>
#include <sys/resource.h>

enum { HANDSHAKES_MAX = 4096, MEMORY_PER_SOURCE = 32 << 20, MEMORY_MAX = 256 << 20, SECOND_NS = 1000000000 };

struct gate_source {
    struct table_entry entry;
    struct ip_address address;
    struct list node;
    struct list tickets;
    size_t ticket_count, memory;
    int64_t booked_until; /* in nanoseconds; each handshake books its share of a second */
};

static int64_t now_ns(void)
{
    return clock_microseconds() * 1000;
}

static void forget_sources(struct gate *gate, bool all)
{
    int64_t now = now_ns();
    LIST_EACH (source, &gate->sources, struct gate_source, node) {
        if (!all && (source->ticket_count || source->booked_until > now))
            continue;
        table_remove(&gate->by_address, &source->entry);
        list_remove(&source->node);
        free(source);
    }
}

static void on_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)events;
    struct gate *gate = CONTAINER_OF(timer, struct gate, timer);
    gate->settings->events->wake(gate->settings->owner);
    mono_ms now = clock_now().mono;
    LIST_EACH (ticket, &gate->tickets, struct gate_ticket, node) {
        if (ticket->expires > now)
            break;
        gate->expel(ticket, REFUSAL_TIMEOUT, "");
    }
    forget_sources(gate, false);
    if (list_empty(&gate->sources))
        ev_timer_stop(loop, timer);
}

void gate_init(struct gate *gate, struct ev_loop *loop, const struct receiver_settings *settings,
               void (*expel)(struct gate_ticket *ticket, enum refusal reason, const char *detail))
{
    *gate = (struct gate){.loop = loop, .settings = settings, .expel = expel};
    list_init(&gate->sources);
    list_init(&gate->tickets);
    list_init(&gate->admitted);
    ev_timer_init(&gate->timer, on_timer, 0, 0.25);
}

static struct gate_source *get_source(struct gate *gate, const struct ip_address *address)
{
    struct gate_source *source = TABLE_FIND(&gate->by_address, address, struct gate_source, entry);
    if (source || !(source = calloc(1, sizeof *source)))
        return source;
    source->address = *address;
    list_init(&source->tickets);
    list_append(&gate->sources, &source->node);
    table_insert(&gate->by_address, &source->entry, &source->address, sizeof source->address);
    if (!ev_is_active(&gate->timer))
        ev_timer_again(gate->loop, &gate->timer);
    return source;
}

/* Where descriptors are scarce, one source must leave enough for the others, and for the outputs. */
static size_t handshakes_per_source(const struct gate *gate)
{
    struct rlimit files = {RLIM_INFINITY, RLIM_INFINITY};
    getrlimit(RLIMIT_NOFILE, &files);
    return size_min(gate->settings->handshakes_per_source, size_max((size_t)(files.rlim_cur / 4), 1));
}

bool gate_enter(struct gate *gate, struct gate_ticket *ticket, const struct endpoint *from)
{
    const struct receiver_settings *settings = gate->settings;
    struct gate_source *source = get_source(gate, &from->address);
    int64_t now = now_ns();
    if (!source || source->booked_until >= now + SECOND_NS - SECOND_NS / 10000) {
        settings->events->refused(settings->owner, from, REFUSAL_HANDSHAKE_LIMIT, "");
        return false;
    }
    source->booked_until = (source->booked_until > now ? source->booked_until : now) +
                           SECOND_NS / (int64_t)settings->handshakes_per_second;

    /* A real handshake takes milliseconds, so the oldest is the one least likely to be real. */
    bool full = gate->ticket_count >= HANDSHAKES_MAX;
    if (source->ticket_count >= handshakes_per_source(gate) || (full && source->ticket_count))
        gate->expel(LIST_FIRST_ITEM(&source->tickets, struct gate_ticket, source_node),
                    REFUSAL_HANDSHAKE_LIMIT, "");
    else if (full)
        gate->expel(LIST_FIRST_ITEM(&gate->tickets, struct gate_ticket, node), REFUSAL_HANDSHAKE_LIMIT, "");

    *ticket =
        (struct gate_ticket){.source = source, .expires = clock_now().mono + settings->handshake_timeout};
    list_append(&gate->tickets, &ticket->node);
    list_append(&source->tickets, &ticket->source_node);
    gate->ticket_count++;
    source->ticket_count++;
    return true;
}

static void set_memory(struct gate *gate, struct gate_ticket *ticket, size_t memory)
{
    gate->memory += memory - ticket->memory;
    ticket->source->memory += memory - ticket->memory;
    ticket->memory = memory;
}

bool gate_charge(struct gate *gate, struct gate_ticket *ticket, size_t memory)
{
    struct gate_source *source = ticket->source;
    set_memory(gate, ticket, memory);
    for (bool own; (own = source->memory > MEMORY_PER_SOURCE) || gate->memory > MEMORY_MAX;) {
        struct gate_ticket *oldest = own ? LIST_FIRST_ITEM(&source->tickets, struct gate_ticket, source_node)
                                         : LIST_FIRST_ITEM(&gate->tickets, struct gate_ticket, node);
        bool survives = oldest != ticket;
        gate->expel(oldest, REFUSAL_HANDSHAKE_LIMIT, "they hold too much memory");
        if (!survives)
            return false;
    }
    return true;
}

bool gate_admit(struct gate *gate, struct gate_ticket *ticket, struct ip_address via,
                struct identity *identity)
{
    const struct receiver_settings *settings = gate->settings;
    gate_leave(gate, ticket);
    if (settings->allow && !address_set_has(settings->allow, ip_bytes(&via))) {
        gate->expel(ticket, REFUSAL_ADDRESS, "");
        return false;
    }
    if (!identity_review(identity, settings->credentials)) {
        gate->expel(ticket, identity->refusal, buffer_text(&identity->detail));
        return false;
    }
    *ticket = (struct gate_ticket){.via = via, .identity = identity, .revision = settings->revision};
    list_append(&gate->admitted, &ticket->node);
    return true;
}

bool gate_review(struct gate *gate)
{
    struct gate_ticket *ticket = LIST_FIRST_ITEM(&gate->admitted, struct gate_ticket, node);
    if (!ticket || ticket->revision == gate->settings->revision)
        return false;
    gate->settings->events->wake(gate->settings->owner);
    gate_admit(gate, ticket, ticket->via, ticket->identity);
    return true;
}

void gate_leave(struct gate *gate, struct gate_ticket *ticket)
{
    list_remove(&ticket->node);
    if (!ticket->source)
        return;
    set_memory(gate, ticket, 0);
    gate->ticket_count--;
    ticket->source->ticket_count--;
    ticket->source = NULL;
    list_remove(&ticket->source_node);
}

void gate_free(struct gate *gate)
{
    ev_timer_stop(gate->loop, &gate->timer);
    forget_sources(gate, true);
    table_free(&gate->by_address);
}
