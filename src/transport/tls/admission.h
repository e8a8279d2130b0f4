/* Bounds the handshakes of a listener in time, number, rate and memory, each source by itself, so that
 * one noisy source cannot keep a real router out. It also remembers who came in, to judge them again when the
 * settings change. */
#pragma once

#include "transport/tls/tls_peer.h"
#include "weir/base/table.h"
#include "weir/transport/receiver.h"

#include <ev.h>

/* Lives in the connection. */
struct admission_entry {
    struct list node, host_node;
    struct admission_host *host; /* NULL outside a handshake */
    mono_ms expires;
    size_t memory;

    /* Once it is admitted. */
    struct ip_address via; /* the address that `allow` is about */
    struct tls_peer *tls_peer;
    uint64_t revision; /* of the settings that it was judged by */
};

struct admission {
    struct ev_loop *loop;
    const struct receiver_settings *settings;
    /* Must end the connection, which calls admission_leave. */
    void (*disconnect)(struct admission_entry *entry, enum refusal reason, const char *detail);
    struct table by_address;
    struct list hosts;   /* the one that knocked longest ago first */
    struct list entries; /* oldest first */
    size_t entry_count, memory;
    struct list admitted; /* the one judged longest ago first */
    ev_timer timer;
};

void admission_init(struct admission *admission, struct ev_loop *loop,
                    const struct receiver_settings *settings,
                    void (*disconnect)(struct admission_entry *entry, enum refusal reason,
                                       const char *detail));

/* False, and reported as a refusal, if the source is over its rate. May expel an older handshake. */
MUST_USE bool admission_enter(struct admission *admission, struct admission_entry *entry,
                              const struct endpoint *from);

/* States the bytes that a handshake now holds. The oldest ones make way for them; false if that includes this
 * one. */
bool admission_charge(struct admission *admission, struct admission_entry *entry, size_t memory);

/* Ends a handshake, or stands in for one. False, and expelled, if the settings have meanwhile turned against
 * the peer. */
bool admission_admit(struct admission *admission, struct admission_entry *entry, struct ip_address via,
                     struct tls_peer *tls_peer);

/* Judges one peer that came in under earlier settings. False if there is none. */
bool admission_recheck(struct admission *admission);

/* Does nothing to a ticket that is not in the gate. */
void admission_leave(struct admission *admission, struct admission_entry *entry);

/* Every ticket must have left. */
void admission_free(struct admission *admission);
