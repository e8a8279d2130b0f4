/* Adds, updates and removes the collectors of an output. */
#include "egress/collector/collector_set.h"

#include "egress/collector/sender.h"
#include "egress/format/format.h"
#include "egress/ids/domains.h"
#include "egress/output_state.h"
#include "egress/queue/spool.h"

#include <assert.h>

struct collector *collector_set_find(struct output *output, const struct link *link)
{
    for (size_t i = 0; i < output->collector_count; i++)
        if (output->collectors[i].settings.link == link)
            return &output->collectors[i];
    return NULL;
}

/* Domains may still be assigned to a vacant slot and remember its last session. The slot therefore keeps its
 * list of domains, and its epoch goes on rising. */
static void reset_slot(struct output *output, size_t index, struct collector_settings settings)
{
    struct collector *slot = &output->collectors[index];
    *slot = (struct collector){.output = output,
                               .index = index,
                               .settings = settings,
                               .deadline = settings.link ? 0 : MONO_NEVER,
                               .up_or_down_at = output->now.mono,
                               .probe_failed = settings.probed,
                               .epoch = slot->epoch + 1,
                               .refresh_order = slot->refresh_order};
    if (!list_linked(&slot->refresh_order))
        list_init(&slot->refresh_order);
}

static struct collector *add_collector(struct output *output, struct collector_settings settings)
{
    struct collector *vacant = collector_set_find(output, NULL);
    assert(vacant || output->collector_count < QUEUE_READERS_MAX);
    if (!vacant && !domains_grow_sessions(output, output->collector_count + 1))
        return NULL;
    size_t index = vacant ? vacant->index : output->collector_count++;
    reset_slot(output, index, settings);
    return &output->collectors[index];
}

bool collector_set_configure(struct output *output, const struct collector_settings *collectors, size_t count)
{
    assert(count <= QUEUE_READERS_MAX);
    const struct output_settings *settings = output->settings;
    for (size_t i = 0; i < count; i++) {
        struct collector *collector = collector_set_find(output, collectors[i].link);
        if (!collector && !(collector = add_collector(output, collectors[i])))
            return false;
        if (collector->probe_failed && !collectors[i].probed)
            collector_health(collector, NULL);
        collector->settings = collectors[i];
        output->ranking[i] = (uint8_t)collector->index;
    }
    output->ranked_count = count;
    queue_configure(&output->queue, settings->queue_memory, output->collector_count,
                    settings->balance ? count : 1, settings->replay);
    return true;
}

void output_update(struct output *output, const struct collector_settings *collectors, size_t count,
                   const struct spool_settings *spool)
{
    assert(output->format == format_ops_of(output->settings->format));
    if (!collector_set_configure(output, collectors, count))
        out_of_memory();
    if (output->spool && spool->quota)
        spool_update(output->spool, spool);
    output->needs_selection = true;
    output->revision++;
    for (size_t i = 0; i < output->collector_count; i++) {
        struct collector *collector = &output->collectors[i];
        collector_update(collector);
        sender_update(collector);
    }
}

void output_retire(struct output *output, const struct link *link)
{
    struct collector *collector = collector_set_find(output, link);
    assert(collector);
    collector->retired = true;
}

struct link *output_reap(struct output *output, bool by_force, struct collector_counters *counters)
{
    for (struct collector *each = output->collectors; each < output->collectors + output->collector_count;
         each++) {
        struct link *link = each->settings.link;
        if (!each->retired || (!by_force && each->state != COLLECTOR_DOWN))
            continue;
        collector_close(each, true);
        *counters = each->counters;
        reset_slot(output, each->index, (struct collector_settings){.reliable = true});
        return link;
    }
    return NULL;
}
