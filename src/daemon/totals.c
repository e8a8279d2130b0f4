#include "weir/daemon/totals.h"

#include <inttypes.h>

struct tally tally_start(struct buffer *out, const char *what)
{
    return (struct tally){.out = out, .what = what};
}

void tally_add(struct tally *tally, const char *label, uint64_t count)
{
    if (count)
        buffer_printf(&tally->reasons, "%s%s %" PRIu64, tally->total ? ", " : "", label, count);
    tally->total += count;
}

void tally_end(struct tally *tally)
{
    tally_one(tally->out, tally->what, tally->total);
    if (tally->total)
        buffer_printf(tally->out, " (%s)", buffer_text(&tally->reasons));
    buffer_free(&tally->reasons);
}

void tally_one(struct buffer *out, const char *what, uint64_t count)
{
    if (count)
        buffer_printf(out, "; %s %" PRIu64, what, count);
}

static void put_kinds(struct buffer *out, const char *verb, const uint64_t counts[KIND_COUNT])
{
    buffer_printf(out, "%s flows %" PRIu64 "; %s options %" PRIu64, verb, counts[KIND_FLOW], verb,
                  counts[KIND_OPTIONS]);
}

void ingest_describe_totals(const struct ingest *ingest, struct buffer *out)
{
    const struct ingest_counters *counters = ingest_counters(ingest);
    buffer_printf(out, "messages %" PRIu64 "; ", counters->messages);
    put_kinds(out, "received", counters->records);
    tally_one(out, "lost upstream", counters->lost_upstream);

    struct tally tally = tally_start(out, "rejected messages");
    for (enum reject reason = REJECT_NONE + 1; reason < REJECT_COUNT; reason++)
        tally_add(&tally, reject_label(reason), counters->rejected[reason]);
    tally_end(&tally);

    tally = tally_start(out, "rejected templates");
    tally_add(&tally, "invalid", counters->templates_invalid);
    tally_add(&tally, "limit", counters->templates_over_limit);
    tally_end(&tally);

    tally = tally_start(out, "undecoded sets");
    for (enum undecoded reason = 0; reason < UNDECODED_COUNT; reason++)
        tally_add(&tally, undecoded_label(reason), counters->undecoded[reason]);
    tally_end(&tally);
    tally_one(out, "evicted sessions", counters->sessions_evicted);
}

void output_describe_totals(const struct output *output, size_t collector_count, struct buffer *out)
{
    const struct output_counters *counters = output_counters(output);
    uint64_t sent[KIND_COUNT] = {0};
    for (size_t i = 0; i < collector_count; i++)
        for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
            sent[kind] += output_collector_counters(output, i)->sent[kind];
    put_kinds(out, "accepted", counters->accepted);
    buffer_put_text(out, "; ");
    put_kinds(out, "sent", sent);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        struct tally tally = tally_start(out, kind == KIND_FLOW ? "dropped flows" : "dropped options");
        for (enum drop reason = 0; reason < DROP_COUNT; reason++)
            tally_add(&tally, drop_label(reason), counters->dropped[reason][kind]);
        tally_end(&tally);
    }
    tally_one(out, "queued flows", counters->queued[KIND_FLOW]);
    tally_one(out, "queued options", counters->queued[KIND_OPTIONS]);
    tally_one(out, "found on disk", counters->restored);
    tally_one(out, "removed fields", counters->fields_removed);
    tally_one(out, "forgotten options", counters->options_forgotten);
}

void collector_describe_totals(const struct collector_counters *counters, struct buffer *out)
{
    put_kinds(out, "sent", counters->sent);
    tally_one(out, "resent flows", counters->resent[KIND_FLOW]);
    tally_one(out, "resent options", counters->resent[KIND_OPTIONS]);
}
