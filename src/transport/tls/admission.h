/* Decides which peers of a listener may shake hands, and which may stay connected.
 *
 * It limits handshakes in time, number, rate and memory. Each host (source address) has limits of its own, so
 * that one noisy host cannot keep a real router out. It also lists the admitted peers, to check them again
 * when the settings change.
 *
 * A connection calls admission_enter, then admission_charge as its handshake goes on, then admission_admit,
 * and admission_leave at its end. A connection without a handshake starts at admission_admit. */
#pragma once

#include "transport/tls/tls_peer.h"
#include "weir/base/table.h"
#include "weir/transport/receiver.h"

#include <ev.h>

/* One connection's state. It is a member of the connection, and starts as all zeros. */
struct admission_entry {
    struct list node;            /* in admission.entries, or in admission.admitted */
    struct list host_node;       /* in the handshakes of its host */
    struct admission_host *host; /* NULL outside a handshake */
    mono_ms expires;             /* when the handshake times out */
    size_t memory;               /* the bytes that the handshake holds */

    /* The remaining members are set once the peer is admitted. */
    struct ip_address via; /* the address that `allow` applies to: the peer's, or its proxy's */
    struct tls_peer *tls_peer;
    uint64_t revision; /* of the settings that the peer was last checked against */
};

struct admission {
    struct ev_loop *loop;
    const struct receiver_settings *settings;
    /* Must report the refusal and close the connection, which includes a call of admission_leave. */
    void (*disconnect)(struct admission_entry *entry, enum refusal reason, const char *detail);
    struct table by_address;    /* finds a member of `hosts` */
    struct list hosts;          /* those with a recent or unfinished handshake */
    struct list entries;        /* the unfinished handshakes, oldest first */
    size_t entry_count, memory; /* the totals of `entries` */
    struct list admitted;       /* the admitted peers, the one checked longest ago first */
    ev_timer timer;             /* ends late handshakes, and forgets idle hosts */
};

/* Prepares an admission without entries. It keeps the pointer `settings`, and so sees each later update. */
void admission_init(struct admission *admission, struct ev_loop *loop,
                    const struct receiver_settings *settings,
                    void (*disconnect)(struct admission_entry *entry, enum refusal reason,
                                       const char *detail));

/* Registers the start of a handshake. It may disconnect an older handshake to make room. If the host is over
 * its rate, it reports a refusal and returns false; the caller then closes the connection. */
MUST_USE bool admission_enter(struct admission *admission, struct admission_entry *entry,
                              const struct endpoint *from);

/* Records how many bytes an unfinished handshake holds in total. While the host or the listener is over its
 * limit, it disconnects the oldest handshakes. Returns false if this one was among them, and so is gone. */
bool admission_charge(struct admission *admission, struct admission_entry *entry, size_t memory);

/* Admits a peer whose handshake is complete, or that needs none. The settings may have changed since it
 * connected, so it is checked again. If they refuse it, this disconnects it and returns false. `tls_peer`
 * must last until admission_leave. */
bool admission_admit(struct admission *admission, struct admission_entry *entry, struct ip_address via,
                     struct tls_peer *tls_peer);

/* Checks one peer that was admitted under earlier settings, and may disconnect it. Returns false if there is
 * no such peer. */
bool admission_recheck(struct admission *admission);

/* Removes the entry, whether it is in its handshake or admitted. Does nothing if it is neither. */
void admission_leave(struct admission *admission, struct admission_entry *entry);

/* Frees what the admission holds. Every entry must have left before. */
void admission_free(struct admission *admission);
