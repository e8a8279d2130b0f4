/* Converts IPFIX templates and records to NetFlow v9 (RFC 3954), for older collectors. */
#pragma once

#include "weir/wire/protocol/message.h"
#include "weir/wire/record/transform.h"

/* Returns the uptime for a header, in milliseconds. It stays between 10 and 49 days, so that neither it nor
 * the time of a flow up to 10 days old ever wraps. */
uint32_t netflow9_uptime(uint64_t export_seconds);

struct netflow9_template {
    struct transform *transform; /* NULL if no field is left; its context is the message's struct header */
    size_t removed;              /* fields that v9 cannot carry */
};

/* Works out the conversion for a layout. The caller frees the transform. A collector applies System scope to
 * all that comes from one address, so Line Card scope replaces it unless the exporter has its `own_address`.
 * With `with_uptimes`, flows also get their times as uptimes. Returns false without memory. */
MUST_USE bool netflow9_template_make(struct netflow9_template *netflow9, struct layout *layout,
                                     bool own_address, bool with_uptimes);

/* Returns the element that a scope type of NetFlow v9 stands for. */
element_id netflow9_scope_element(element_id type);

/* Returns a new layout like `layout`, which is the `to` of such a transform, with elements in place of its
 * scope types. Returns NULL without memory. */
struct layout *netflow9_layout_as_read(const struct layout *layout);

/* Returns the size of the template record for `layout`, which is the `to` of such a transform. */
size_t netflow9_template_size(const struct layout *layout);

/* Writes that template record, of netflow9_template_size bytes. */
void netflow9_template_write(uint8_t *to, uint16_t id, const struct layout *layout);
