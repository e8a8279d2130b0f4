/* IPFIX records as NetFlow v9, for older collectors. */
#pragma once

#include "weir/wire/protocol/message.h"
#include "weir/wire/record/transform.h"

/* The uptime for a header. It stays between 10 and 49 days, so neither it nor the time of a flow that is
 * up to 10 days old ever wraps. */
uint32_t netflow9_uptime(uint64_t export_seconds);

struct netflow9_template {
    struct transform *transform; /* NULL if no field is left; runs with the message's struct header */
    size_t removed;              /* fields that v9 cannot carry */
};

/* A collector applies System scope to all that comes from one address; unless `own_address`, Line Card
 * stands in for it. False without memory. */
MUST_USE bool netflow9_template_make(struct netflow9_template *netflow9, struct layout *layout,
                                     bool own_address);

/* For the layouts that such a recipe makes. */
size_t netflow9_template_size(const struct layout *layout);
void netflow9_template_write(uint8_t *to, uint16_t id, const struct layout *layout);
