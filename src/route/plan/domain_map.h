/* A domain map ties one incoming observation domain to its outgoing domain at one output.
 * An incoming domain keeps its maps in a list that starts at its `user` pointer. */
#pragma once

#include "weir/egress/output.h"
#include "weir/ingest/ingest.h"

enum { PINNED_MAX = 16 };

struct domain_map {
    struct domain_map *next;
    size_t output; /* an index into the configuration's outputs */
    struct origin origin;
    struct out_domain *domain;
    bool wanted;          /* a route of the present configuration uses the map */
    uint32_t stated_rate; /* the rate in the latest options record that applies to the whole domain */
    struct out_template *rate_templates[3]; /* weir's own: for the domain, for a sampler and for a selector */
    struct described {
        uint32_t sampler, rate;
    } samplers[8]; /* the samplers that weir has lately described in this domain */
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

/* Frees the domain's maps that no route has used since a reload cleared `wanted`. */
void domain_maps_free_unwanted(struct in_domain *domain);

/* Frees all maps of a domain that is ending. */
void domain_maps_release(struct in_domain *gone);
