/* What the sessions from one address have in common. The memory limits apply to the address, so that an
 * exporter cannot take more by opening more sessions. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/ingest/ingest.h"

enum {
    STATE_BYTES_PER_HOST = 32 << 20,
    HELD_BYTES_PER_HOST = 16 << 20,
    PARTIAL_BYTES_PER_HOST = 16 << 20,
};

struct exporter_host {
    struct table_entry entry;
    struct ip_address address;
    struct list sessions; /* the one heard from longest ago comes first */
    size_t session_count;
    size_t state_bytes;       /* of domains, templates, types and kept options records */
    size_t held_bytes;        /* of sets that wait for a template */
    size_t partial_bytes;     /* of unfinished messages */
    struct list held;         /* oldest first */
    size_t saved_count;       /* the domains that have a state file */
    struct rate_table rates;  /* see context/rates.h */
    bool has_rebooted_domain; /* one of its domains has a `rates_valid_from` */
    bool has_waiting_check;   /* flows may be waiting for the check of a restored template */
};

/* Returns the host with this address, and adds it to `hosts` if it is new. Returns NULL without memory. */
struct exporter_host *exporter_host_get(struct table *hosts, const struct ip_address *address);

/* Removes the host from `hosts` and frees it. Its last session must have ended. */
void exporter_host_free(struct table *hosts, struct exporter_host *host);

/* Adds to `state_bytes`. Returns false, and adds nothing, if that would exceed the limit. */
MUST_USE bool exporter_host_charge(struct exporter_host *host, size_t bytes);

/* Gives back bytes that exporter_host_charge has added. */
void exporter_host_refund(struct exporter_host *host, size_t bytes);
