/* Decodes a message in two passes. The first pass stages it: it reads the sets into a list of actions and
 * applies none, so that a malformed message is dropped whole (RFC 7011 9.1). The second pass applies the
 * actions. Read from decode_message upwards. */
#include "ingest/decode.h"

#include "ingest/context/context.h"
#include "ingest/context/exporter_counters.h"
#include "ingest/deliver.h"
#include "ingest/from_broker.h"
#include "ingest/hold.h"
#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "ingest/saved/saved_state.h"
#include "ingest/saved/template_check.h"
#include "ingest/session/domain.h"
#include "ingest/session/exporter_host.h"
#include "ingest/session/in_template.h"

#include <assert.h>

/* What one template record or one data set of the message asks for. */
struct action {
    bool is_template;
    union {
        struct template_record record;
        struct {
            struct set set;
            const struct layout *layout; /* NULL if unknown; with a layout, `set.body` has no padding */
            size_t count;
        };
    };
};

/* The message in progress. */
struct decoding {
    struct ingest *ingest;
    struct in_domain *domain; /* NULL while a new domain has not been added */
    const struct message *message;
    bool rebooted;
    size_t all_withdrawn[KIND_COUNT]; /* 1 + the index of the latest TEMPLATE_WITHDRAW_ALL, or 0 */
};

static struct action *actions_of(const struct ingest *ingest, size_t *count)
{
    *count = ingest->actions.len / sizeof(struct action);
    return (struct action *)ingest->actions.data;
}

static void stage_templates(struct decoding *decoding, struct set set)
{
    struct ingest *ingest = decoding->ingest;
    struct action action = {.is_template = true};
    while (template_record_next(&set, decoding->message->header.version, &action.record)) {
        enum template_action what = action.record.action;
        /* Withdrawals over UDP are ignored (RFC 7011 8.4). */
        if (!ingest->settings->reliable && (what == TEMPLATE_WITHDRAW || what == TEMPLATE_WITHDRAW_ALL))
            continue;
        buffer_put(&ingest->actions, &action, sizeof action);
        size_t position = ingest->actions.len / sizeof action;
        if (ingest->actions.failed)
            layout_unref(action.record.layout);
        else if (what == TEMPLATE_WITHDRAW_ALL)
            decoding->all_withdrawn[action.record.kind] = position;
        else
            ingest->staged[action.record.id] = (uint16_t)position;
    }
}

static bool predates_reboot(const struct decoding *decoding, const struct in_template *in_template)
{
    return decoding->rebooted &&
           domain_booted_between(decoding->domain, &in_template->defined_in, &decoding->message->header);
}

/* Returns the layout that the ID will have once the actions so far are applied, or NULL. */
static const struct layout *staged_layout(const struct decoding *decoding, uint16_t id)
{
    size_t count, position = decoding->ingest->staged[id];
    const struct action *actions = actions_of(decoding->ingest, &count);
    const struct layout *layout = NULL;
    if (position) {
        layout = actions[position - 1].record.layout;
    } else if (decoding->domain) {
        const struct in_template *in_template = domain_live_template(decoding->domain, id);
        layout = in_template && !predates_reboot(decoding, in_template) ? in_template->layout : NULL;
    }
    return layout && decoding->all_withdrawn[layout_kind(layout)] <= position ? layout : NULL;
}

static enum reject stage_data(struct decoding *decoding, const struct set *set)
{
    const struct layout *layout = set->type == SET_TYPE_DATA ? staged_layout(decoding, set->id) : NULL;
    struct bytes records = set->body;
    size_t count = 0;
    if (layout && !records_count(layout, &records, &count))
        return REJECT_RECORD_OVERRUN;
    /* Up to three bytes are only padding. A longer set without one whole record is data of another layout,
     * and needs an action so that it is reported. */
    struct action *action = !layout || count || set->body.len >= 4
                                ? buffer_extend(&decoding->ingest->actions, sizeof *action)
                                : NULL;
    if (action)
        *action = (struct action){.set = {set->type, set->id, records}, layout, count};
    return REJECT_NONE;
}

enum set_filter { ALL_SETS, TEMPLATE_SETS, DATA_SETS };

static enum reject stage_sets(struct decoding *decoding, enum set_filter filter)
{
    struct bytes body = decoding->message->body;
    enum reject reason = REJECT_NONE;
    for (struct set set;
         !reason && body.len && message_next_set(&body, decoding->message->header.version, &set);) {
        bool has_templates = set.type == SET_TYPE_TEMPLATES || set.type == SET_TYPE_OPTIONS_TEMPLATES;
        if (has_templates && filter != DATA_SETS)
            stage_templates(decoding, set);
        else if (!has_templates && filter != TEMPLATE_SETS && set.body.len)
            reason = stage_data(decoding, &set);
    }
    return decoding->ingest->actions.failed ? REJECT_NO_MEMORY : reason;
}

/* Runs the first pass. A protocol without templates has no sets, and its `parse` has checked all there is. */
static enum reject stage(struct decoding *decoding)
{
    const struct template_rules *rules = decoding->message->protocol->templates;
    if (!rules)
        return REJECT_NONE;
    if (!rules->apply_to_whole_message)
        return stage_sets(decoding, ALL_SETS);
    enum reject reason = stage_sets(decoding, TEMPLATE_SETS);
    return reason ? reason : stage_sets(decoding, DATA_SETS);
}

/* Empties the list of actions for the next message, whether they were applied or not. */
static void unstage(struct ingest *ingest)
{
    size_t count;
    struct action *actions = actions_of(ingest, &count);
    for (size_t i = 0; i < count; i++) {
        if (actions[i].is_template) {
            ingest->staged[actions[i].record.id] = 0;
            layout_unref(actions[i].record.layout);
        }
    }
    buffer_clear(&ingest->actions);
}

static void apply_template(struct in_domain *domain, const struct template_record *record,
                           const struct header *header)
{
    switch (record->action) {
    case TEMPLATE_DEFINE:
        context_note_template(domain, header);
        domain_define(domain, record->id, layout_ref(record->layout), header);
        break;
    case TEMPLATE_WITHDRAW:
        if (in_domain_template(domain, record->id))
            domain_refuse(domain, record->id, UNDECODED_WITHDRAWN);
        else
            domain_log(domain, LOG_KIND_WITHDRAWAL, "ignored the withdrawal of unknown template %u",
                       record->id);
        break;
    case TEMPLATE_WITHDRAW_ALL:
        LIST_EACH (in_template, &domain->templates[record->kind], struct in_template, node)
            domain_refuse(domain, in_template->id, UNDECODED_WITHDRAWN);
        break;
    case TEMPLATE_INVALID:
        domain->session->ingest->counters.templates_invalid++;
        domain_log(domain, LOG_KIND_BAD_TEMPLATE, "template %u rejected with the rest of its set, %s",
                   record->id, record->fault);
        if (record->id >= FIRST_TEMPLATE_ID)
            domain_refuse(domain, record->id, UNDECODED_INVALID_TEMPLATE);
        break;
    }
}

/* Logs a hint if the missing template came from another port of the same address. It searches only the
 * sessions that were heard from last, and only for a domain that has never had a template. */
static void suggest_ignoring_ports(struct in_domain *domain, uint16_t id)
{
    enum { SESSIONS_SEARCHED = 16 };
    const struct list *head = &domain->session->host->sessions, *node = head->previous;
    for (int i = 0;
         i < SESSIONS_SEARCHED && node != head && !domain->session->connected && !domain->generation;
         i++, node = node->previous) {
        const struct session *session = CONTAINER_OF(node, struct session, host_node);
        const struct in_domain *other = TABLE_FIND(&session->by_key, &domain->key, struct in_domain, entry);
        if (other && in_domain_template(other, id)) {
            domain_log(
                domain, LOG_KIND_OTHER_PORT,
                "template %u came from port %u; if this exporter sends templates and data from different ports, set 'ignore_source_port: true'",
                id, session->peer.endpoint.port);
            return;
        }
    }
}

/* Delivers, holds or drops one data set, and adds its records to `step`. */
static void apply_data(struct in_domain *domain, const struct action *action, const struct header *header,
                       struct sequence_step *step)
{
    struct ingest *ingest = domain->session->ingest;
    uint16_t id = action->set.id;
    struct in_template *in_template = action->layout ? in_domain_template(domain, id) : NULL;
    if (!in_template || !action->count) {
        enum undecoded reason = in_template ? UNDECODED_MALFORMED : UNDECODED_NO_TEMPLATE;
        if (!in_template && !ingest->settings->reliable)
            suggest_ignoring_ports(domain, id);
        if (action->set.type == SET_TYPE_RESERVED)
            report_undecoded(domain, id, UNDECODED_RESERVED_ID);
        else if (in_template || domain_refuses(domain, id, &reason) || !ingest->settings->hold)
            report_undecoded(domain, id, reason);
        else
            hold_add(domain, header, id, action->set.body);
        /* Without a template, nobody knows how many records the set adds to the sequence. */
        step->counted &= action->set.type == SET_TYPE_RESERVED;
        return;
    }
    /* Held data goes before newer data. Only the message's options records may overtake held flows, because
     * those flows may need them. */
    if (layout_kind(in_template->layout) == KIND_FLOW) {
        hold_release_pending(domain);
        step->flows += (uint32_t)action->count;
    } else if (list_linked(&in_template->release_node)) {
        hold_release(in_template, false);
    }
    step->count += (uint32_t)action->count;
    if (ingest->broker_message.meta.self_contained)
        deliver_broker_records(in_template, header, action->set.body, step->count - action->count);
    else if (!ingest->settings->hold || (!in_template->list_waits && !in_template->check.waits &&
                                         records_are_resolved(in_template, action->set.body, &(uint16_t){0})))
        deliver_records(in_template, header, action->set.body);
    else
        hold_add(domain, header, id, action->set.body);
}

static void forget_before_reboot(const struct decoding *decoding)
{
    struct in_domain *domain = decoding->domain;
    domain_log(domain, LOG_KIND_REBOOT, "the exporter has rebooted; its data waits for new templates");
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        LIST_EACH (in_template, &domain->templates[kind], struct in_template, node)
            if (predates_reboot(decoding, in_template))
                in_template_remove(in_template, UNDECODED_REBOOTED);
    context_note_reboot(domain, &decoding->message->header);
    domain->newest_templates = (struct header){0};
    domain->sequence.known = false;
}

/* Reports what the message's sequence number shows. `step` counts the message's records. */
static void check_sequence(struct in_domain *domain, const struct header *header, struct sequence_step step)
{
    if (domain->protocol->sequence_unit == SEQUENCE_PACKETS)
        step = (struct sequence_step){.number = header->sequence, .count = 1, .counted = true};
    struct sequence *sequence = domain_sequence(domain, header->stream);
    if (sequence)
        report_loss(domain, sequence_observe(sequence, step, domain->session->ingest->now));
    if (sequence && sequence->behind)
        domain_log(domain, LOG_KIND_ORDER,
                   "message %u is out of sequence: late, doubled or after a restart; it is used",
                   header->sequence);
}

/* Runs the second pass. */
static void apply(const struct decoding *decoding)
{
    struct ingest *ingest = decoding->ingest;
    struct in_domain *domain = decoding->domain;
    struct message message = *decoding->message;
    struct header *header = &message.header;
    struct sequence_step step = {.number = header->sequence, .counted = true};
    domain->last_seen = ingest->now;
    domain_hand_over(domain);
    if (decoding->rebooted)
        forget_before_reboot(decoding);
    context_note_message(domain, header);
    if (!list_empty(&ingest->held))
        hold_expire(ingest);

    size_t count;
    uint32_t templates = 0;
    const struct action *actions = actions_of(ingest, &count);
    for (size_t i = 0; i < count; i++) {
        header->arrival = ++ingest->arrivals;
        templates += actions[i].is_template;
        if (actions[i].is_template)
            apply_template(domain, &actions[i].record, header);
        else
            apply_data(domain, &actions[i], header, &step);
    }
    hold_release_pending(domain);

    if (domain->protocol->decode) {
        header->arrival = ++ingest->arrivals;
        step.count = deliver_fixed_records(domain, &message);
    }
    saved_state_note_message(domain, header);
    if (ingest->settings->remembers && step.counted)
        template_check_note_counts(domain, &message, step.count, templates);
    check_sequence(domain, header, step);
    if (domain->context.named)
        exporter_counters_note_message(domain);
}

/* Returns true if the exporter has booted since its newest templates. If the packet count is unbroken, it has
 * not, whatever the clocks say. */
static bool has_rebooted(const struct in_domain *domain, const struct header *header)
{
    return domain && domain->newest_templates.version &&
           domain_booted_between(domain, &domain->newest_templates, header) &&
           !(domain->sequence.known && header->sequence == domain->sequence.expected);
}

enum reject decode_message(struct session *session, const struct message *message)
{
    assert(!session->ingest->actions.len); /* the sink must not start another message */
    struct decoding decoding = {
        .ingest = session->ingest, .domain = domain_find(session, &message->header), .message = message};
    template_check_before_reboot(session->host, decoding.domain, message);
    decoding.rebooted = has_rebooted(decoding.domain, &message->header);
    if (decoding.domain && decoding.domain->saved_state.restored)
        saved_state_resume(decoding.domain, message, decoding.rebooted);
    if (decoding.domain && decoding.domain->saved_state.unchecked_count && !decoding.rebooted)
        template_check_message(decoding.domain, message);
    enum reject reason = stage(&decoding);
    if (!reason && !decoding.domain)
        reason = domain_add(session, &message->header, &decoding.domain);
    if (!reason)
        apply(&decoding);
    unstage(session->ingest);
    return reason;
}
