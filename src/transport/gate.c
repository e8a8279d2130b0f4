#include "weir/transport/gate.h"

#include <stdlib.h>

enum { HANDSHAKES_MAX = 4096 };

struct gate_source {
    struct table_entry entry;
    struct ip_address address;
    struct list node;
    struct list tickets;
    size_t ticket_count;
    ev_tstamp booked_until; /* each handshake books its share of a second */
};

static void forget_sources(struct gate *gate, bool all)
{
    LIST_EACH (source, &gate->sources, struct gate_source, node) {
        if (!all && (source->ticket_count || source->booked_until > ev_now(gate->loop)))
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
    LIST_EACH (ticket, &gate->tickets, struct gate_ticket, node) {
        if (ticket->expires > ev_now(loop))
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

bool gate_enter(struct gate *gate, struct gate_ticket *ticket, const struct endpoint *from)
{
    const struct receiver_settings *settings = gate->settings;
    struct gate_source *source = get_source(gate, &from->address);
    ev_tstamp now = ev_now(gate->loop);
    if (!source || source->booked_until >= now + 0.9999) {
        settings->events->refused(settings->owner, from, REFUSAL_HANDSHAKE_LIMIT, "");
        return false;
    }
    source->booked_until = (source->booked_until > now ? source->booked_until : now) +
                           1 / (double)settings->handshakes_per_second;

    /* A real handshake takes milliseconds, so the oldest is the one least likely to be real. */
    bool full = gate->ticket_count >= HANDSHAKES_MAX;
    if (source->ticket_count >= settings->handshakes_per_source || (full && source->ticket_count))
        gate->expel(LIST_FIRST_ITEM(&source->tickets, struct gate_ticket, source_node),
                    REFUSAL_HANDSHAKE_LIMIT, "");
    else if (full)
        gate->expel(LIST_FIRST_ITEM(&gate->tickets, struct gate_ticket, node), REFUSAL_HANDSHAKE_LIMIT, "");

    *ticket =
        (struct gate_ticket){.source = source, .expires = now + mono_seconds(settings->handshake_timeout)};
    list_append(&gate->tickets, &ticket->node);
    list_append(&source->tickets, &ticket->source_node);
    gate->ticket_count++;
    source->ticket_count++;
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
