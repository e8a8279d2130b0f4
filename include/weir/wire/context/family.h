/* Works out the address family of a flow. A template can have addresses of both IPv4 and IPv6, with zeros in
 * those that a flow does not use. Such zeros are a filler, and no address. */
#pragma once

#include "weir/wire/record/layout.h"

/* Each mask has the flows whose zeros in addresses of that family are a filler. A tunnelled flow has
 * addresses of both families, and is in neither mask. */
struct filler {
    uint64_t ipv4, ipv6;
};

/* The indices of the fields that show the family. An index is -1 if the layout lacks the field. */
struct family_fields {
    int source4, destination4, source6, destination6, version;
};

struct family_fields family_fields_of(const struct layout *layout);

/* Returns the filler of one flow, in bit 0 of the masks. The layout must have both families. */
struct filler record_filler(const struct family_fields *fields, const struct layout *layout,
                            struct bytes record);

/* Returns the filler of the flows in a batch. It comes from the batch's context. Records on their way out
 * have no context, so their fields decide. */
struct filler batch_filler(const struct batch *batch);

/* Works out the filler from the fields of the flows. The ingest does so for the context. */
struct filler batch_find_filler(const struct batch *batch);

/* Returns the flows in which a field of this type is a filler if it holds zeros. */
static inline uint64_t filler_of_type(struct filler filler, enum element_type type)
{
    return type == TYPE_ipv4Address ? filler.ipv4 : type == TYPE_ipv6Address ? filler.ipv6 : 0;
}
