/* Keeps and adds up the counters of the exporters that the operator has named. */
#include "ingest/context/exporter_counters.h"

#include "ingest/ingest_state.h"

#include <stdlib.h>

/* A router that has been silent this long no longer gives the skew of its entry, if another one sends. */
#define SKEW_LIFETIME SECONDS(300)

/* Until a domain is handed over after a reload, its `named` is an entry of the former configuration. */
struct exporter_counters *exporter_counters_of(const struct in_domain *domain)
{
    const struct ingest_settings *settings = domain->session->ingest->settings;
    const struct named_exporter *named =
        list_linked(&domain->stale_node)
            ? named_exporters_find(settings->exporters, &domain->context.exporter.address)
            : domain->context.named;
    return named && settings->exporter_counters
               ? &settings->exporter_counters[named - settings->exporters->items]
               : NULL;
}

static void keep_larger_skew(struct skew_sample *kept, const struct skew_sample *other)
{
    bool later_wins = !kept->measured_at || !other->measured_at ||
                      llabs(other->measured_at - kept->measured_at) >= SKEW_LIFETIME ||
                      memcmp(&kept->address, &other->address, sizeof kept->address) == 0;
    if (later_wins ? other->measured_at >= kept->measured_at : llabs(other->ms) >= llabs(kept->ms))
        *kept = *other;
}

void exporter_counters_note_message(const struct in_domain *domain)
{
    const struct session *session = domain->session;
    struct exporter_counters *counters = exporter_counters_of(domain);
    if (!counters)
        return;
    counters->last_seen = session->ingest->now;
    if (session->skew.is_known)
        keep_larger_skew(&counters->skew, &(struct skew_sample){domain->context.exporter.address,
                                                                session->skew.ms, session->ingest->now});
}

/* Both tables are sorted by label, so one pass over them finds the pairs. */
void exporter_counters_add(struct exporter_counters *to, const struct named_exporters *to_table,
                           const struct exporter_counters *from, const struct named_exporters *from_table)
{
    for (size_t t = 0, f = 0; t < to_table->count && f < from_table->count;) {
        int order = to_table == from_table ? 0 : strcmp(to_table->items[t].label, from_table->items[f].label);
        if (order == 0) {
            to[t].flows += from[f].flows;
            to[t].unrouted_flows += from[f].unrouted_flows;
            to[t].lost_upstream += from[f].lost_upstream;
            to[t].last_seen = mono_max(to[t].last_seen, from[f].last_seen);
            keep_larger_skew(&to[t].skew, &from[f].skew);
        }
        t += order <= 0;
        f += order >= 0;
    }
}
