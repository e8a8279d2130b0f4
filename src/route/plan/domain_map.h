/* A domain map ties one incoming observation domain to its outgoing domain at one output.
 * An incoming domain keeps its maps in a list that starts at its `user` pointer. */
#pragma once

#include "weir/egress/output.h"
#include "weir/ingest/ingest.h"

enum { PINNED_MAX = 16 };

/* The options templates with which weir itself states sampling rates. */
enum own_rate_template { OWN_RATE_OF_DOMAIN, OWN_RATE_OF_SAMPLER, OWN_RATE_OF_SELECTOR, OWN_RATE_COUNT };

struct domain_map {
    struct domain_map *next;
    size_t output; /* an index into the configuration's outputs */
    struct origin origin;
    struct out_domain *domain;
    bool wanted;                       /* a route of the present configuration uses the map */
    struct stated_rates *stated_rates; /* the outgoing domain's */
    /* Each of weir's own statements has the place of its template here as its `owner`. Those of the exporter
     * have the map. */
    struct out_template *rate_templates[OWN_RATE_COUNT];
    struct out_template *pinned[PINNED_MAX];
    size_t evictions;
    uint64_t
        dataless_generation; /* the incoming domain's, when its templates without data were last exported */
};

/* Finds or makes the map of a domain at the output with this index. Returns NULL without memory or room. */
struct domain_map *domain_map_get(struct in_domain *domain, size_t index, struct output *output,
                                  const struct origin *origin);

/* Keeps an outgoing template, and so its options records, for as long as the map lives. A sampling rate must
 * hold while its exporter is there, even if the incoming template expires. */
void domain_map_pin(struct domain_map *domain_map, struct out_template *out_template);
void domain_map_unpin(struct domain_map *domain_map, struct out_template *out_template);

/* Marks the exporter's statements about rates as stale, until it repeats them. A collector that has them
 * keeps them, but a new one may not get them. */
void domain_map_mark_rates_stale(struct domain_map *domain_map);

/* Stops repeating weir's own statement about the whole domain. */
void domain_map_drop_own_rate(struct domain_map *domain_map);

/* Frees the domain's maps that no route has used since a reload cleared `wanted`. */
void domain_maps_free_unwanted(struct in_domain *domain);

/* Frees all maps of a domain that is ending. */
void domain_maps_release(struct in_domain *gone);
