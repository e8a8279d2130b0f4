/* Limits the memory that one exporter address can take up in an output. */
#pragma once

#include "weir/base/network/address.h"
#include "weir/base/table.h"

/* Domains and templates count for as long as they exist, even after the exporter has stopped using them. */
struct exporter_usage {
    struct table_entry entry;
    struct ip_address address;
    size_t bytes;        /* of its domains and templates */
    size_t cached_bytes; /* of its cached options records, which have a limit of their own */
};

enum { BYTES_PER_EXPORTER = 32 << 20 };

/* Returns whether the exporter may have `bytes` more for domains and templates. */
static inline bool exporter_usage_has_room(const struct exporter_usage *usage, size_t bytes)
{
    return usage->bytes + bytes <= BYTES_PER_EXPORTER;
}
