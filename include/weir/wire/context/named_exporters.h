/* The entries of the section `exporters`, and the search for the one that has an address. The table never
 * changes once it is sealed, so all threads may read it. */
#pragma once

#include "weir/wire/context/context.h"

/* One address or prefix of an entry. */
struct named_prefix {
    struct prefix prefix;
    const struct named_exporter *exporter;
    const struct named_prefix *outer; /* the longest other prefix that contains this one, or NULL */
    const void *written_at;           /* for the errors of whoever fills the table */
};

/* A zeroed struct is an empty table. */
struct named_exporters {
    struct named_exporter *items; /* sorted by label */
    size_t count;
    struct named_prefix *prefixes;
    size_t prefix_count;
};

/* Sorts the prefixes and links them for the search. Equal prefixes end up side by side. */
void named_exporters_seal(struct named_exporters *table);

/* Returns the entry with the longest prefix that contains the address, or NULL. `table` may be NULL. */
const struct named_exporter *named_exporters_find(const struct named_exporters *table,
                                                  const struct ip_address *address);

/* Returns the entry with this label, or NULL. */
const struct named_exporter *named_exporters_with_label(const struct named_exporters *table,
                                                        const char *label);

/* Returns the label of an entry, or NULL for no entry. */
static inline const char *named_exporter_label(const struct named_exporter *exporter)
{
    return exporter ? exporter->label : NULL;
}
