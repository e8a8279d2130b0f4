/* Defines, replaces, refuses and expires the templates of an observation domain. */
#include "ingest/session/in_template.h"

#include "ingest/hold.h"
#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "ingest/saved/kept_options.h"
#include "ingest/saved/saved_state.h"
#include "ingest/saved/template_check.h"
#include "ingest/session/exporter_host.h"
#include "ingest/session/shared_layouts.h"

#include <assert.h>
#include <stdlib.h>

/* The template IDs whose data must not wait for a template. Each array has one bit for each ID. */
struct refusals {
    uint8_t refused[65536 / 8];
    uint8_t invalid[65536 / 8]; /* a refused ID without this bit was withdrawn */
};

static void set_bit(uint8_t *bits, uint16_t index, bool value)
{
    bits[index / 8] = (uint8_t)((bits[index / 8] & ~(1U << index % 8)) | (unsigned)value << index % 8);
}

static bool get_bit(const uint8_t *bits, uint16_t index)
{
    return bits[index / 8] >> index % 8 & 1;
}

/* Returns what the host is charged for a template. It includes an allowance for what the conversion, the
 * plans and the outputs build from the layout. */
static size_t template_cost(const struct layout *layout)
{
    return sizeof(struct in_template) + 3 * layout_memory(layout);
}

void in_template_drop_plans(struct in_template *in_template)
{
    const struct ingest_sink *sink = &in_template->domain->session->ingest->sink;
    if (in_template->user)
        sink->template_gone(in_template);
    in_template->user = NULL;
}

void in_template_drop_conversion(struct in_template *in_template)
{
    in_template_drop_plans(in_template);
    in_template->conversion = NULL;
}

/* Frees all that belongs to the template's layout, so that only a placeholder is left. */
static void drop_layout(struct in_template *in_template)
{
    struct in_domain *domain = in_template->domain;
    template_check_end(in_template);
    kept_options_forget(in_template);
    saved_state_touch(domain);
    in_template_drop_conversion(in_template);
    exporter_host_refund(domain->session->host, template_cost(in_template->layout));
    shared_layout_release(&domain->session->ingest->shared_layouts, in_template->shared_layout);
    in_template->layout = NULL;
    domain->session->template_count--;
    domain->template_count--;
}

void in_template_forget_layout(struct in_template *in_template)
{
    assert(in_template->layout);
    hold_release_lists(in_template->domain, true);
    drop_layout(in_template);
    list_append(&in_template->domain->awaited, &in_template->node);
    if (list_empty(&in_template->held))
        in_template_remove(in_template, UNDECODED_NO_TEMPLATE);
}

void in_template_remove(struct in_template *in_template, enum undecoded reason)
{
    struct in_domain *domain = in_template->domain;
    if (in_template->layout) {
        hold_release_lists(domain, true); /* their lists may name this template */
        hold_release(in_template, true);
        drop_layout(in_template);
    }
    hold_discard(in_template, reason);
    table_remove(&domain->by_id, &in_template->entry);
    list_remove(&in_template->node);
    list_remove(&in_template->release_node);
    free(in_template);
}

/* Returns the template or the placeholder with this ID, or NULL. */
static struct in_template *find_slot(const struct in_domain *domain, uint16_t id)
{
    return TABLE_FIND(&domain->by_id, &id, struct in_template, entry);
}

struct in_template *in_domain_template(const struct in_domain *domain, uint16_t id)
{
    struct in_template *in_template = find_slot(domain, id);
    return in_template && in_template->layout ? in_template : NULL;
}

/* Removes the template and returns true if it has been unused for its lifetime. */
static bool expire(struct in_template *in_template)
{
    const struct ingest *ingest = in_template->domain->session->ingest;
    mono_ms lifetime = ingest->settings->template_lifetime;
    if (ingest->settings->reliable || ingest->now - in_template->last_used < lifetime)
        return false;
    /* The operator does not know of fixed templates, so their expiry is not logged. */
    if (in_template->domain->protocol->templates)
        domain_log(in_template->domain, LOG_KIND_EXPIRY,
                   "template %u expired, unused for %s (template_lifetime)", in_template->id,
                   duration_label(lifetime).text);
    in_template_remove(in_template, UNDECODED_NO_TEMPLATE);
    return true;
}

struct in_template *domain_live_template(struct in_domain *domain, uint16_t id)
{
    struct in_template *in_template = in_domain_template(domain, id);
    return in_template && !expire(in_template) ? in_template : NULL;
}

static const struct layout *find_layout(void *owner, uint16_t id)
{
    struct in_domain *domain = owner;
    struct in_template *in_template = in_domain_template(domain, id);
    if (!in_template)
        return NULL;
    in_template->last_used = domain->session->ingest->now;
    return in_template->layout;
}

struct layout_source in_domain_layouts(struct in_domain *domain)
{
    return (struct layout_source){find_layout, domain};
}

struct in_template *domain_await(struct in_domain *domain, uint16_t id)
{
    struct in_template *in_template = find_slot(domain, id);
    if (in_template || !(in_template = calloc(1, sizeof *in_template)))
        return in_template;
    in_template->domain = domain;
    in_template->id = id;
    list_init(&in_template->held);
    list_init(&in_template->options);
    list_append(&domain->awaited, &in_template->node);
    table_insert(&domain->by_id, &in_template->entry, &in_template->id, sizeof in_template->id);
    return in_template;
}

/* Adds a template for an ID that has none, in its placeholder if there is one. Returns NULL without room. */
static struct in_template *add_template(struct in_domain *domain, uint16_t id, struct layout *layout)
{
    struct session *session = domain->session;
    struct ingest *ingest = session->ingest;
    size_t domain_limit = ingest->settings->templates_per_domain;
    bool too_many = session->template_count >= ingest->settings->templates;
    bool domain_is_full = domain_limit && domain->template_count >= domain_limit;
    if (too_many || domain_is_full || !exporter_host_charge(session->host, template_cost(layout))) {
        ingest->counters.templates_over_limit++;
        domain_log(domain, LOG_KIND_TEMPLATE_LIMIT, "template %u rejected, %s", id,
                   too_many         ? "the session has too many (limits: templates)"
                   : domain_is_full ? "the domain has too many (limits: templates)"
                                    : "this address has used up its memory for templates");
        return NULL;
    }
    struct shared_layout *shared_layout =
        shared_layout_acquire(&ingest->shared_layouts, layout, domain->protocol, id, ingest->seed);
    struct in_template *in_template = shared_layout ? domain_await(domain, id) : NULL;
    if (!in_template) {
        if (shared_layout)
            shared_layout_release(&ingest->shared_layouts, shared_layout);
        exporter_host_refund(session->host, template_cost(layout));
        return NULL;
    }
    assert(!in_template->layout);
    in_template->shared_layout = shared_layout;
    in_template->layout = shared_layout->layout;
    domain->expiry_due = 0;
    list_append(&domain->templates[layout_kind(layout)], &in_template->node);
    session->template_count++;
    domain->template_count++;
    saved_state_touch(domain);
    in_template->generation = ++domain->generation;
    in_template->origin_seen = domain->context.origin_changes;
    if (domain->refusals)
        set_bit(domain->refusals->refused, id, false);
    if (!list_empty(&in_template->held))
        list_append(&ingest->releasable, &in_template->release_node);
    if (log_wants(LOG_LEVEL_DEBUG))
        domain_log(domain, LOG_KIND_DEFINITION, "new %s template %u, of %zu fields",
                   kind_name(layout_kind(layout)), id, layout->count);
    /* One line is enough for all the routers that send this layout. */
    if (shared_layout->users == 1)
        report_unknown_elements(in_template);
    if (ingest->sink.defined)
        ingest->sink.defined(ingest->sink.owner, in_template);
    return in_template;
}

struct in_template *domain_define(struct in_domain *domain, uint16_t id, struct layout *layout,
                                  const struct header *header)
{
    assert(id >= FIRST_TEMPLATE_ID && layout);
    struct ingest *ingest = domain->session->ingest;
    struct in_template *in_template = in_domain_template(domain, id);
    if (in_template && !layout_equal(in_template->layout, layout)) {
        const struct template_rules *rules = domain->protocol->templates;
        if (ingest->settings->reliable && rules && rules->has_withdrawals)
            domain_log(domain, LOG_KIND_REDEFINITION,
                       "template %u redefined without a withdrawal; using the new one", id);
        in_template_remove(in_template, UNDECODED_NO_TEMPLATE);
        in_template = NULL;
    }
    if (in_template && ingest->settings->reliable && log_wants(LOG_LEVEL_DEBUG))
        domain_log(domain, LOG_KIND_REPETITION, "template %u was sent again, unchanged", id);
    if (in_template || (in_template = add_template(domain, id, layout))) {
        template_check_end(in_template);
        in_template->last_used = ingest->now;
        in_template->defined_in = domain->newest_templates = *header;
    } else {
        domain_refuse(domain, id, UNDECODED_INVALID_TEMPLATE);
    }
    layout_unref(layout);
    return in_template;
}

void domain_refuse(struct in_domain *domain, uint16_t id, enum undecoded reason)
{
    assert(reason == UNDECODED_WITHDRAWN || reason == UNDECODED_INVALID_TEMPLATE);
    struct in_template *in_template = find_slot(domain, id);
    if (in_template)
        in_template_remove(in_template, reason);
    if (!domain->refusals && exporter_host_charge(domain->session->host, sizeof *domain->refusals) &&
        !(domain->refusals = calloc(1, sizeof *domain->refusals)))
        exporter_host_refund(domain->session->host, sizeof *domain->refusals);
    if (domain->refusals) {
        set_bit(domain->refusals->refused, id, true);
        set_bit(domain->refusals->invalid, id, reason == UNDECODED_INVALID_TEMPLATE);
    }
}

bool domain_refuses(const struct in_domain *domain, uint16_t id, enum undecoded *reason)
{
    if (!domain->refusals || !get_bit(domain->refusals->refused, id))
        return false;
    *reason = get_bit(domain->refusals->invalid, id) ? UNDECODED_INVALID_TEMPLATE : UNDECODED_WITHDRAWN;
    return true;
}

void domain_expire_templates(struct in_domain *domain)
{
    const struct ingest_settings *settings = domain->session->ingest->settings;
    domain->expiry_due = MONO_NEVER;
    for (enum record_kind kind = 0; kind < KIND_COUNT && !settings->reliable; kind++)
        LIST_EACH (in_template, &domain->templates[kind], struct in_template, node)
            if (!expire(in_template))
                domain->expiry_due =
                    mono_min(domain->expiry_due, in_template->last_used + settings->template_lifetime);
}

static void remove_all(struct list *templates)
{
    LIST_EACH (in_template, templates, struct in_template, node)
        in_template_remove(in_template, UNDECODED_NO_TEMPLATE);
}

void domain_free_templates(struct in_domain *domain)
{
    remove_all(&domain->awaited);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        remove_all(&domain->templates[kind]);
    table_free(&domain->by_id);
    if (domain->refusals)
        exporter_host_refund(domain->session->host, sizeof *domain->refusals);
    free(domain->refusals);
    domain->refusals = NULL;
}
