/* One listener's part of a status snapshot. Each worker adds its numbers to it. */
#pragma once

#include "weir/base/text.h"
#include "weir/ingest/ingest.h"
#include "weir/transport/broker.h"
#include "weir/transport/refusal.h"

struct listener_counters {
    struct ingest_counters ingest;
    uint64_t refused[REFUSAL_COUNT], kernel_drops;
};

/* An address that was refused, or whose messages were rejected, for one reason. */
struct refused_peer {
    struct ip_address address;
    const char *reason, *text; /* static strings: the counter's label, and words for the operator */
    struct label detail;       /* may be empty, and may hold the peer's text */
    uint64_t count;
    mono_ms last_seen;
};

/* It starts as all zeros. Its owner frees `refused_peers`. */
struct listener_status {
    struct listener_counters counters;
    double rate;                           /* flow records a second */
    bool unbound;                          /* some worker has no socket */
    mono_ms kernel_drops_at, undecoded_at; /* the latest of each; 0 for never */
    struct buffer refused_peers;           /* struct refused_peer */
    struct topic_report topic;             /* only for a listener that reads from a broker */
};
