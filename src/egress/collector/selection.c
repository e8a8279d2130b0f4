/* The rules of failover and balance: which collectors get records, and which domains each one gets. */
#include "egress/collector/selection.h"

#include "egress/collector/sender.h"
#include "egress/ids/domains.h"
#include "egress/ids/templates.h"
#include "egress/output_state.h"

#include <assert.h>
#include <math.h>

/* At start, the output waits this long for a collector's first attempt. Otherwise the collector that connects
 * first would get the others' records. */
#define STARTUP_WAIT SECONDS(2)

static bool is_awaited(const struct collector *collector)
{
    return !collector->backoff && !collector_is_up(collector) && !collector->output->chosen &&
           collector->output->now.mono < collector->since + STARTUP_WAIT;
}

/* Under failover, the first collector that is serving or ready is wanted, or else the first on probation.
 * With `failback: never`, the serving one stays. */
static uint64_t first_healthy(const struct output *output)
{
    for (size_t rank = 0; output->settings->failback == MONO_NEVER && rank < output->ranked_count; rank++)
        if (output->serving >> output->ranking[rank] & 1)
            return 1ULL << output->ranking[rank];
    uint64_t on_probation = 0;
    for (size_t rank = 0; rank < output->ranked_count; rank++) {
        const struct collector *each = &output->collectors[output->ranking[rank]];
        if (collector_serves(each) || each->state == COLLECTOR_READY)
            return collector_bit(each);
        if (is_awaited(each))
            return 0;
        if (each->state == COLLECTOR_PROBATION && !on_probation)
            on_probation = collector_bit(each);
    }
    return on_probation;
}

/* Under balance, all healthy collectors are wanted. If there is none, all that are up will do. */
static uint64_t all_healthy(const struct output *output)
{
    uint64_t healthy = 0, up = 0;
    for (size_t rank = 0; rank < output->ranked_count; rank++) {
        const struct collector *each = &output->collectors[output->ranking[rank]];
        bool may_return = !each->backoff || output->settings->failback != MONO_NEVER;
        if (is_awaited(each))
            return 0;
        if (!each->blocked_others &&
            (collector_serves(each) || (each->state == COLLECTOR_READY && may_return)))
            healthy |= collector_bit(each);
        up |= collector_is_up(each) ? collector_bit(each) : 0;
    }
    return healthy ? healthy : up;
}

uint64_t selection_wanted(const struct output *output)
{
    return output->settings->balance ? all_healthy(output) : first_healthy(output);
}

/* In a failback, the serving collector must first acknowledge all that it has, so that records keep their
 * order. */
bool selection_is_due(const struct output *output)
{
    uint64_t wanted = selection_wanted(output);
    if (!wanted || (wanted == output->serving && !output->needs_selection))
        return false;
    return output->settings->balance || !output->serving || wanted == output->serving ||
           !sender_is_waiting(&output->collectors[__builtin_ctzll(output->serving)]);
}

mono_ms selection_deadline(const struct output *output)
{
    mono_ms deadline = selection_is_due(output) ? 0 : MONO_NEVER;
    for (size_t rank = 0; !output->chosen && rank < output->ranked_count; rank++)
        if (is_awaited(&output->collectors[output->ranking[rank]]))
            deadline = mono_min(deadline, output->collectors[output->ranking[rank]].since + STARTUP_WAIT);
    return deadline;
}

/* This is weighted rendezvous hashing: an exporter goes to the collector with the highest score. A score does
 * not depend on the other collectors, so few exporters move when one comes or goes. */
static double score_of(const struct collector *collector, const struct ip_address *exporter)
{
    const char *name = collector->settings.name;
    uint64_t hash = hash_bytes(exporter->bytes, exporter->len, hash_bytes(name, strlen(name), 0));
    return (double)collector->settings.weight / -log(((double)(hash >> 12) + 0.5) / 0x1p52);
}

struct collector *selection_for(struct output *output, const struct out_domain *domain)
{
    struct collector *best = NULL;
    double best_score = 0;
    EACH_BIT (i, output->chosen) {
        double score = output->settings->balance && output->collectors[i].settings.link
                           ? score_of(&output->collectors[i], &domain->request.origin.address)
                           : 1;
        best = score > best_score ? &output->collectors[i] : best;
        best_score = score > best_score ? score : best_score;
    }
    return best ? best : output->collectors;
}

static size_t reader_of(const struct out_template *out_template)
{
    return out_template->domain->collector->index;
}

static void log_selection(struct output *output, uint64_t wanted)
{
    struct buffer names = {0};
    EACH_BIT (i, wanted)
        buffer_printf(&names, "%s%s", names.len ? ", " : "", output->collectors[i].settings.name);
    log_limited(&output->switch_log, output->now.mono, LOG_LEVEL_INFO, output->settings->name,
                "sending to %s%s", buffer_text(&names),
                output->serving && wanted & ~output->serving ? " again (failback)" : "");
    buffer_free(&names);
}

void selection_make(struct output *output)
{
    uint64_t wanted = selection_wanted(output), added = wanted & ~output->serving;
    assert(wanted);
    if (output->ranked_count > 1 && (added || wanted != output->chosen))
        log_selection(output, wanted);
    output->chosen = output->serving = wanted;
    output->needs_selection = false;
    LIST_EACH (domain, &output->domain_list, struct out_domain, node) {
        struct collector *before = domain->collector;
        if ((domain->collector = selection_for(output, domain)) != before)
            domain_make_due(domain);
    }
    queue_reassign(&output->queue, reader_of);
    for (size_t i = 0; i < output->collector_count; i++) {
        sender_cache_moved_options(&output->collectors[i]);
        if (added >> i & 1)
            sender_activate(&output->collectors[i]);
    }
}
