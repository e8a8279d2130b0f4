/* Data sets that wait for their template. */
#include "weir/ingest/state.h"

#include <stdlib.h>

/* A missing list template costs only that list, so the flows do not wait long for it. */
#define LIST_TEMPLATE_WAIT SECONDS(2)

struct held_set {
    struct list node, source_node, ingest_node;
    struct in_template *owner;
    struct header header;
    mono_ms since;
    size_t len;
    uint8_t body[];
};

/* Each set may be the only reason for a placeholder template, and so pays for one. */
static size_t held_cost(size_t len)
{
    return sizeof(struct held_set) + sizeof(struct in_template) + len;
}

static void held_free(struct held_set *held)
{
    struct session *session = held->owner->domain->session;
    session->source->held_bytes -= held_cost(held->len);
    session->ingest->held_bytes -= held_cost(held->len);
    list_remove(&held->node);
    list_remove(&held->source_node);
    list_remove(&held->ingest_node);
    free(held);
}

void hold_discard(struct in_template *source, enum undecoded reason)
{
    LIST_EACH (held, &source->held, struct held_set, node) {
        report_undecoded(source->domain, source->id, reason);
        held_free(held);
    }
}

static void release(struct held_set *held, bool forced)
{
    struct in_template *source = held->owner;
    const struct ingest *ingest = source->domain->session->ingest;
    struct bytes records = {held->body, held->len};
    size_t count;
    if (source->domain->key.version == VERSION_NETFLOW9 && booted_between(&held->header, &source->defined_in))
        report_undecoded(source->domain, source->id, UNDECODED_REBOOTED);
    else if (!records_count(source->layout, &records, &count) || !count)
        report_undecoded(source->domain, source->id, UNDECODED_MALFORMED);
    else if (forced || ingest->now - held->since >= LIST_TEMPLATE_WAIT ||
             records_are_resolved(source, records))
        deliver_records(source, &held->header, records);
    else
        return;
    held_free(held);
}

static void give_up(struct held_set *held, enum undecoded reason)
{
    struct in_template *source = held->owner;
    if (source->layout) {
        release(held, true);
        return;
    }
    report_undecoded(source->domain, source->id, reason);
    held_free(held);
    if (list_empty(&source->held))
        template_remove(source, reason);
}

void hold_add(struct in_domain *domain, const struct header *header, uint16_t id, struct bytes body)
{
    struct ingest *ingest = domain->session->ingest;
    struct source *sender = domain->session->source;
    size_t cost = held_cost(body.len);
    // NOLINTBEGIN(clang-analyzer-unix.Malloc): it cannot see that a freed set has left the lists
    while (sender->held_bytes + cost > HELD_BYTES_PER_SOURCE)
        give_up(LIST_FIRST_ITEM(&sender->held, struct held_set, source_node), UNDECODED_HOLD_FULL);
    while (ingest->held_bytes + cost > HELD_BYTES)
        give_up(LIST_FIRST_ITEM(&ingest->held, struct held_set, ingest_node), UNDECODED_HOLD_FULL);
    // NOLINTEND(clang-analyzer-unix.Malloc)

    struct held_set *held = malloc(sizeof *held + body.len);
    struct in_template *source = held ? domain_await(domain, id) : NULL;
    if (!source) {
        free(held);
        report_undecoded(domain, id, UNDECODED_NO_MEMORY);
        return;
    }
    if (!source->layout && list_empty(&source->held))
        domain_log(domain, TOPIC_HOLDING, "data for template %u came before the template; holding it", id);
    *held = (struct held_set){.owner = source, .header = *header, .since = ingest->now, .len = body.len};
    memcpy(held->body, body.data, body.len);
    list_append(&source->held, &held->node);
    list_append(&sender->held, &held->source_node);
    list_append(&ingest->held, &held->ingest_node);
    sender->held_bytes += cost;
    ingest->held_bytes += cost;
}

void hold_release(struct in_template *source, bool all)
{
    list_remove(&source->release_node);
    LIST_EACH (held, &source->held, struct held_set, node)
        release(held, all);
}

/* Options first: they may state the sampling rate or the boot time that the flows need. */
void hold_release_pending(struct ingest *ingest)
{
    LIST_EACH (source, &ingest->releasable, struct in_template, release_node)
        if (layout_kind(source->layout) == KIND_OPTIONS)
            hold_release(source, false);
    LIST_EACH (source, &ingest->releasable, struct in_template, release_node)
        hold_release(source, false);
}

void hold_expire(struct ingest *ingest)
{
    LIST_EACH (held, &ingest->held, struct held_set, ingest_node) {
        if (ingest->now - held->since < ingest->settings->hold)
            break;
        give_up(held, UNDECODED_NO_TEMPLATE);
    }
}
