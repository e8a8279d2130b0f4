/* Holds the one rule that tells the address family of a flow from its fields. */
#include "weir/wire/context/family.h"

#include "weir/wire/context/context.h"

struct family_fields family_fields_of(const struct layout *layout)
{
    return (struct family_fields){
        .source4 = layout_find(layout, IE_sourceIPv4Address),
        .destination4 = layout_find(layout, IE_destinationIPv4Address),
        .source6 = layout_find(layout, IE_sourceIPv6Address),
        .destination6 = layout_find(layout, IE_destinationIPv6Address),
        .version = layout_find(layout, IE_ipVersion),
    };
}

static bool has_address(const struct layout *layout, struct bytes record, int source, int destination)
{
    return (source >= 0 && !bytes_all_zero(record_field(layout, record, (size_t)source))) ||
           (destination >= 0 && !bytes_all_zero(record_field(layout, record, (size_t)destination)));
}

/* A flow whose addresses are all zero is of the family that its ipVersion gives, or else of IPv4. */
struct filler record_filler(const struct family_fields *fields, const struct layout *layout,
                            struct bytes record)
{
    bool is_ipv4 = has_address(layout, record, fields->source4, fields->destination4),
         is_ipv6 = has_address(layout, record, fields->source6, fields->destination6);
    if (!is_ipv4 && !is_ipv6) {
        is_ipv6 = record_number(layout, record, fields->version) == 6;
        is_ipv4 = !is_ipv6;
    }
    return (struct filler){.ipv4 = !is_ipv4, .ipv6 = !is_ipv6};
}

struct filler batch_find_filler(const struct batch *batch)
{
    struct filler filler = {0};
    if (!batch->layout->has_both_families)
        return filler;
    struct family_fields fields = family_fields_of(batch->layout);
    for (size_t i = 0; i < batch->count; i++) {
        struct filler own = record_filler(&fields, batch->layout, batch_record(batch, i));
        filler.ipv4 |= own.ipv4 << i;
        filler.ipv6 |= own.ipv6 << i;
    }
    return filler;
}

struct filler batch_filler(const struct batch *batch)
{
    return batch->context ? (struct filler){batch->context->ipv4_filler, batch->context->ipv6_filler}
                          : batch_find_filler(batch);
}
