/* Lists the counters that are kept by reason, with their labels. */
#include "daemon/status/reasons.h"

#include <inttypes.h>

_Static_assert((int)REJECT_COUNT <= REASONS_MAX && (int)REFUSAL_COUNT <= REASONS_MAX &&
                   (int)DROP_COUNT <= REASONS_MAX && (int)UNDECODED_COUNT <= REASONS_MAX,
               "struct reasons is too small");

static void add(struct reasons *reasons, const char *label, uint64_t count)
{
    reasons->items[reasons->count++] = (struct reason){label, count};
    reasons->total += count;
}

struct reasons reasons_rejected_messages(const struct listener_counters *counters)
{
    struct reasons reasons = {0};
    for (enum reject reason = REJECT_NONE + 1; reason < REJECT_COUNT; reason++)
        add(&reasons, reject_label(reason), counters->ingest.rejected[reason]);
    return reasons;
}

struct reasons reasons_rejected_templates(const struct listener_counters *counters)
{
    struct reasons reasons = {0};
    add(&reasons, "invalid", counters->ingest.templates_invalid);
    add(&reasons, "limit", counters->ingest.templates_over_limit);
    return reasons;
}

struct reasons reasons_undecoded(const struct listener_counters *counters)
{
    struct reasons reasons = {0};
    for (enum undecoded reason = 0; reason < UNDECODED_COUNT; reason++)
        add(&reasons, undecoded_label(reason), counters->ingest.undecoded[reason]);
    return reasons;
}

struct reasons reasons_refused(const struct listener_counters *counters)
{
    struct reasons reasons = {0};
    for (enum refusal reason = 0; reason < REFUSAL_COUNT; reason++)
        add(&reasons, refusal_label(reason), counters->refused[reason]);
    return reasons;
}

struct reasons reasons_dropped(const struct output_counters *counters, enum record_kind kind)
{
    struct reasons reasons = {0};
    for (enum drop reason = 0; reason < DROP_COUNT; reason++)
        add(&reasons, drop_label(reason), counters->dropped[reason][kind]);
    return reasons;
}

void reasons_describe(struct reasons reasons, struct buffer *out)
{
    const char *separator = " (";
    buffer_printf(out, "%" PRIu64, reasons.total);
    for (size_t i = 0; i < reasons.count; i++) {
        if (!reasons.items[i].count)
            continue;
        buffer_printf(out, "%s%s %" PRIu64, separator, reasons.items[i].label, reasons.items[i].count);
        separator = ", ";
    }
    buffer_put_text(out, reasons.total ? ")" : "");
}
