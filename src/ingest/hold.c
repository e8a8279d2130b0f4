/* Holds data sets until their templates come, within limits of time and memory. */
#include "ingest/hold.h"

#include "ingest/deliver.h"
#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "ingest/session/domain.h"
#include "ingest/session/exporter_host.h"
#include "ingest/session/in_template.h"

#include <assert.h>
#include <stdlib.h>

/* Flows wait only this long for a template that their lists name, because without it only that list is
 * lost. */
#define LIST_TEMPLATE_WAIT SECONDS(2)

/* The held sets of all hosts of a listener may take this much memory. */
enum { HELD_BYTES = 128 << 20 };

/* A set's lists are checked again only this often, because each check reads the whole set. */
enum { LIST_CHECKS_MAX = 16 };

struct held_set {
    struct list node; /* in its template's `held`, or in its domain's `list_waits` */
    struct list host_node, ingest_node;
    struct in_template *owner;
    struct header header;
    mono_ms since;
    size_t len, whole_len; /* with and without padding */
    bool waits_for_lists;
    uint16_t missing; /* an unknown template that its lists name */
    unsigned checks;
    uint8_t body[];
};

/* Returns what a held set counts against the limits. Each set pays for a placeholder template, because it may
 * be the only reason for one. */
static size_t held_cost(size_t len)
{
    return sizeof(struct held_set) + sizeof(struct in_template) + len;
}

static void held_free(struct held_set *held)
{
    struct session *session = held->owner->domain->session;
    session->host->held_bytes -= held_cost(held->len);
    session->ingest->held_bytes -= held_cost(held->len);
    session->ingest->counters.held_sets--;
    held->owner->domain->held_sets--;
    held->owner->list_waits -= held->waits_for_lists;
    list_remove(&held->node);
    list_remove(&held->host_node);
    list_remove(&held->ingest_node);
    free(held);
}

void hold_discard(struct in_template *in_template, enum undecoded reason)
{
    LIST_EACH (held, &in_template->held, struct held_set, node) {
        report_undecoded(in_template->domain, in_template->id, reason);
        held_free(held);
    }
}

static void deliver_held(struct held_set *held)
{
    deliver_records(held->owner, &held->header, (struct bytes){held->body, held->whole_len});
    held_free(held);
}

/* Delivers a set whose own template has come, or drops it if it does not fit that template. Unless `forced`,
 * a set whose lists name an unknown template moves to the domain's `list_waits` instead. */
static void release(struct held_set *held, bool forced)
{
    assert(held->owner->layout);
    struct in_template *in_template = held->owner;
    struct bytes records = {held->body, held->len};
    size_t count;
    bool stale = domain_booted_between(in_template->domain, &held->header, &in_template->defined_in);
    if (stale || !records_count(in_template->layout, &records, &count) || !count) {
        report_undecoded(in_template->domain, in_template->id,
                         stale ? UNDECODED_REBOOTED : UNDECODED_MALFORMED);
        held_free(held);
        return;
    }
    held->whole_len = records.len;
    if (forced || (!in_template->list_waits && records_are_resolved(in_template, records, &held->missing))) {
        deliver_held(held);
        return;
    }
    held->waits_for_lists = true;
    in_template->list_waits++;
    list_append(&in_template->domain->list_waits, &held->node);
}

/* Returns true if the templates of the lists have come, or if the set has waited long enough for them. */
static bool may_stop_waiting(struct held_set *held)
{
    struct in_domain *domain = held->owner->domain;
    if (domain->session->ingest->now - held->since >= LIST_TEMPLATE_WAIT)
        return true;
    return (!held->missing || in_domain_template(domain, held->missing)) &&
           held->checks++ < LIST_CHECKS_MAX &&
           records_are_resolved(held->owner, (struct bytes){held->body, held->whole_len}, &held->missing);
}

void hold_release_lists(struct in_domain *domain, bool all)
{
    LIST_EACH (held, &domain->list_waits, struct held_set, node) {
        if (!all && !may_stop_waiting(held))
            break;
        deliver_held(held);
    }
}

/* Ends the wait of a set. It is delivered if its own template is known, and dropped for `reason` if not. */
static void give_up(struct held_set *held, enum undecoded reason)
{
    struct in_template *in_template = held->owner;
    if (in_template->layout) {
        release(held, true);
        return;
    }
    report_undecoded(in_template->domain, in_template->id, reason);
    held_free(held);
    if (list_empty(&in_template->held))
        in_template_remove(in_template, reason);
}

void hold_add(struct in_domain *domain, const struct header *header, uint16_t id, struct bytes body)
{
    assert(id >= FIRST_TEMPLATE_ID);
    struct ingest *ingest = domain->session->ingest;
    struct exporter_host *host = domain->session->host;
    size_t cost = held_cost(body.len);
    // NOLINTBEGIN(clang-analyzer-unix.Malloc): it cannot see that a freed set has left the lists
    while (host->held_bytes + cost > HELD_BYTES_PER_HOST)
        give_up(LIST_FIRST_ITEM(&host->held, struct held_set, host_node), UNDECODED_HOLD_FULL);
    while (ingest->held_bytes + cost > HELD_BYTES)
        give_up(LIST_FIRST_ITEM(&ingest->held, struct held_set, ingest_node), UNDECODED_HOLD_FULL);
    // NOLINTEND(clang-analyzer-unix.Malloc)

    struct held_set *held = malloc(sizeof *held + body.len);
    struct in_template *in_template = held ? domain_await(domain, id) : NULL;
    if (!in_template) {
        free(held);
        report_undecoded(domain, id, UNDECODED_NO_MEMORY);
        return;
    }
    if (!in_template->layout && list_empty(&in_template->held))
        domain_log(domain, LOG_KIND_HOLDING, "holding data for template %u until that template comes", id);
    *held = (struct held_set){.owner = in_template, .header = *header, .since = ingest->now, .len = body.len};
    memcpy(held->body, body.data, body.len);
    list_append(&in_template->held, &held->node);
    list_append(&host->held, &held->host_node);
    list_append(&ingest->held, &held->ingest_node);
    host->held_bytes += cost;
    ingest->held_bytes += cost;
    ingest->counters.held_sets++;
    domain->held_sets++;
    if (in_template->layout && !in_template->check.waits)
        hold_release(in_template, false);
}

void hold_release(struct in_template *in_template, bool all)
{
    list_remove(&in_template->release_node);
    LIST_EACH (held, &in_template->held, struct held_set, node)
        release(held, all);
}

/* Options records go first, because they may state the sampling rate or the boot time that the flows need. */
void hold_release_pending(struct in_domain *domain)
{
    struct ingest *ingest = domain->session->ingest;
    if (list_empty(&domain->list_waits) && list_empty(&ingest->releasable))
        return;
    hold_release_lists(domain, false);
    LIST_EACH (in_template, &ingest->releasable, struct in_template, release_node)
        if (layout_kind(in_template->layout) == KIND_OPTIONS)
            hold_release(in_template, false);
    LIST_EACH (in_template, &ingest->releasable, struct in_template, release_node)
        hold_release(in_template, false);
}

void hold_expire(struct ingest *ingest)
{
    LIST_EACH (held, &ingest->held, struct held_set, ingest_node) {
        if (ingest->now - held->since < ingest->settings->hold)
            break;
        give_up(held, UNDECODED_NO_TEMPLATE);
    }
}
