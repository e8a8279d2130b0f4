/* Bounds the handshakes of a listener in time, number, rate and memory, each source by itself, so that
 * one noisy source cannot keep a real router out. It also remembers who came in, to judge them again when the
 * settings change. */
#pragma once

#include "transport/tls/tls_peer.h"
#include "weir/base/table.h"

/* Lives in the connection. */
struct gate_ticket {
    struct list node, source_node;
    struct gate_source *source; /* NULL outside a handshake */
    mono_ms expires;
    size_t memory;

    /* Once it is admitted. */
    struct ip_address via; /* the address that `allow` is about */
    struct identity *identity;
    uint64_t revision; /* of the settings that it was judged by */
};

struct gate {
    struct ev_loop *loop;
    const struct receiver_settings *settings;
    /* Must end the connection, which calls gate_leave. */
    void (*expel)(struct gate_ticket *ticket, enum refusal reason, const char *detail);
    struct table by_address;
    struct list sources; /* the one that knocked longest ago first */
    struct list tickets; /* oldest first */
    size_t ticket_count, memory;
    struct list admitted; /* the one judged longest ago first */
    ev_timer timer;
};

void gate_init(struct gate *gate, struct ev_loop *loop, const struct receiver_settings *settings,
               void (*expel)(struct gate_ticket *ticket, enum refusal reason, const char *detail));

/* False, and reported as a refusal, if the source is over its rate. May expel an older handshake. */
MUST_USE bool gate_enter(struct gate *gate, struct gate_ticket *ticket, const struct endpoint *from);

/* States the bytes that a handshake now holds. The oldest ones make way for them; false if that includes this
 * one. */
bool gate_charge(struct gate *gate, struct gate_ticket *ticket, size_t memory);

/* Ends a handshake, or stands in for one. False, and expelled, if the settings have meanwhile turned against
 * the peer. */
bool gate_admit(struct gate *gate, struct gate_ticket *ticket, struct ip_address via,
                struct identity *identity);

/* Judges one peer that came in under earlier settings. False if there is none. */
bool gate_review(struct gate *gate);

/* Does nothing to a ticket that is not in the gate. */
void gate_leave(struct gate *gate, struct gate_ticket *ticket);

/* Every ticket must have left. */
void gate_free(struct gate *gate);
