/* The context of a flow is what gives the flow its meaning, although it need not be in the flow's bytes: the
 * exporter, the sampling rate, the time and the address family. The ingest resolves it once, and each batch
 * of flows carries it. The later layers read it here, and never learn it from an options record. */
#pragma once

#include "weir/base/clock.h"
#include "weir/base/network/address.h"
#include "weir/wire/record/layout.h"

/* Where a flow's sampling rate comes from. Each row has the name, and the word that the status shows. From
 * SEQUENCE to SYSTEM, the narrower scope comes first. */
#define RATE_SOURCES(X)                   \
    X(UNKNOWN, "none")                    \
    X(RECORD, "record")                   \
    X(SEQUENCE, "sequence")               \
    X(SAMPLER, "sampler")                 \
    X(TEMPLATE, "template")               \
    X(INTERFACE, "interface")             \
    X(PROCESS, "process")                 \
    X(DOMAIN, "domain")                   \
    X(SYSTEM, "system")                   \
    X(ANY_SAMPLER, "any_sampler")         \
    X(OTHER_INTERFACE, "other_interface") \
    X(DEFAULT, "default")                 \
    X(OVERRIDE, "override")

enum rate_source {
#define X(name, label) RATE_SOURCE_##name,
    RATE_SOURCES(X)
#undef X
};

const char *rate_source_label(enum rate_source source);

/* Returns whether the exporter has not stated the rate for this very flow, but only for others. */
static inline bool rate_source_is_estimate(enum rate_source source)
{
    return source == RATE_SOURCE_ANY_SAMPLER || source == RATE_SOURCE_OTHER_INTERFACE;
}

/* The sampling rate of one flow. */
struct flow_rate {
    double value;             /* the N in "one packet in N"; 1 if the source is RATE_SOURCE_UNKNOWN */
    uint64_t sampler;         /* the ID of the sampler or selector, if the source is RATE_SOURCE_SAMPLER */
    uint16_t sampler_element; /* samplerId or selectorId, which holds that ID in the options record */
    uint8_t source;           /* enum rate_source */
    bool from_other_domain;   /* the exporter stated it in a message of another domain */
    bool is_named_elsewhere;  /* another domain has stated some rate for the flow's domain, by its ID */
    bool stale;               /* it comes from a statement that is marked `stale` */
};

/* An exporter, and the observation domain that the exporter itself gave some records. */
struct exporter_domain {
    struct ip_address address;
    uint32_t domain;
};

static inline bool exporter_domains_equal(const struct exporter_domain *a, const struct exporter_domain *b)
{
    return a->domain == b->domain && memcmp(&a->address, &b->address, sizeof a->address) == 0;
}

/* What the operator has said about an exporter in the section `exporters`. */
struct named_exporter {
    const char *label;
    size_t default_rate, override_rate; /* 0 if the key was not given */
    int clock;                          /* enum exporter_clock */
    mono_ms silent_after;
};

enum exporter_clock { CLOCK_EXPORTER, CLOCK_RECEIVE };

/* The context of the flows in one batch. The exporter is the same for a whole domain, so the ingest keeps it
 * with the domain. */
struct batch_context {
    uint64_t
        export_ms; /* the export time of the message that brought the flows, after any clock correction */

    /* A template can have fields for both IPv4 and IPv6, with zeros in those that a flow does not use. Each
     * mask has the flows whose fields of that family are such a filler. A tunnelled flow has no filler. */
    uint64_t ipv4_filler, ipv6_filler;

    bool has_one_rate; /* rates[0] holds for all the flows, and the other items are not set */
    struct flow_rate rates[BATCH_MAX];
};

/* Returns the rate of one flow of a batch that has a context. */
static inline const struct flow_rate *batch_rate(const struct batch *batch, size_t index)
{
    return &batch->context->rates[batch->context->has_one_rate ? 0 : index];
}
