/* Compares the number of records that restored templates find in a message with the number that the exporter
 * has counted. NetFlow v9 gives that number in the same header. IPFIX gives it only with the sequence number
 * of the next message, so the first flows wait for that message. */
#include "ingest/saved/template_check.h"

#include "ingest/hold.h"
#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "ingest/session/exporter_host.h"
#include "ingest/session/in_template.h"

/* Flows wait no longer than this for the next message, because a quiet exporter may send none for minutes. */
#define NEXT_MESSAGE_WAIT SECONDS(1)

/* After one wrong count, an exporter must count this many messages correctly to be believed again. */
enum { MESSAGES_TO_TRUST = 16 };

enum { PADDING_MAX = 3 };

/* What the domain's templates find in one message. */
struct tally {
    uint32_t records, flows, sets;
    bool is_complete; /* the message has only data sets, and each fits a known template */
};

void template_check_begin(struct in_template *in_template)
{
    in_template->domain->saved_state.unchecked_count += !in_template->check.is_due;
    in_template->check = (struct template_check){.is_due = true};
}

void template_check_end(struct in_template *in_template)
{
    in_template->domain->saved_state.unchecked_count -= in_template->check.is_due;
    in_template->check = (struct template_check){0};
}

void template_check_note_counts(struct in_domain *domain, const struct message *message, uint32_t records,
                                uint32_t templates)
{
    bool is_right;
    if (domain->protocol->sequence_unit == SEQUENCE_PACKETS)
        is_right = message->count == records + templates || message->count == records;
    else
        is_right = !domain->sequence.known || message->header.sequence == domain->sequence.expected;
    if (!is_right)
        domain->saved_state.distrust = MESSAGES_TO_TRUST;
    else if (domain->saved_state.distrust && records > 1)
        domain->saved_state.distrust--;
}

bool set_fits_layout(struct bytes body, const struct layout *layout, size_t *count)
{
    struct bytes records = body;
    if (!records_count(layout, &records, count))
        return false;
    struct bytes rest = bytes_skip(body, records.len);
    return rest.len <= PADDING_MAX || bytes_all_zero(rest);
}

static void forget(struct in_template *in_template)
{
    domain_log(
        in_template->domain, LOG_KIND_REDEFINITION,
        "template %u seems to have changed while weir was stopped; its data waits for the new template",
        in_template->id);
    in_template_forget_layout(in_template);
}

/* Returns the next data set of the message. It stops where the message's own templates begin to apply. */
static bool next_data_set(struct bytes *body, const struct message *message, struct set *set)
{
    return message_next_set(body, message->header.version, set) && set->type == SET_TYPE_DATA;
}

static struct tally tally_of(const struct in_domain *domain, const struct message *message)
{
    struct tally tally = {.is_complete = true};
    struct bytes body = message->body;
    while (tally.is_complete && body.len) {
        struct set set;
        size_t count = 0;
        const struct in_template *in_template =
            next_data_set(&body, message, &set) ? in_domain_template(domain, set.id) : NULL;
        tally.is_complete = in_template && set_fits_layout(set.body, in_template->layout, &count);
        tally.records += (uint32_t)count;
        tally.flows += in_template && layout_kind(in_template->layout) == KIND_FLOW ? (uint32_t)count : 0;
        tally.sets++;
    }
    return tally;
}

/* Returns true if the template's sets could hold another number of equal records, which would explain the
 * exporter's count. Other causes of a wrong count must not cost a good template. A count of 1 is from an
 * exporter that counts messages, and a multiple follows the loss of equal messages. */
static bool explains_count(const struct template_check *check, uint32_t found, uint32_t stated)
{
    int64_t own = (int64_t)stated - (found - check->records);
    if (stated < 2 || stated % found == 0 || own < 1 || own > check->bytes)
        return false;
    uint32_t padding = check->bytes % (uint32_t)own;
    return !padding || (padding <= PADDING_MAX && check->bytes % 4 == 0);
}

/* Ends the check of the templates that the domain's `checked` message has used. `stated` is the exporter's
 * count of that message's records, or 0 if it is not known. */
static void judge(struct in_domain *domain, uint32_t stated)
{
    uint32_t found = domain->saved_state.checked.records;
    domain->saved_state.checked.records = 0;
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        LIST_EACH (in_template, &domain->templates[kind], struct in_template, node) {
            if (!in_template->check.records)
                continue;
            if (explains_count(&in_template->check, found, stated)) {
                forget(in_template);
            } else {
                template_check_end(in_template);
                hold_release(in_template, false);
            }
        }
    }
}

/* Forgets the unchecked templates that the message's sets do not fit. With `can_count`, it notes the size of
 * the sets for the others, and returns whether there are any. Otherwise their fit is the whole check. */
static bool measure_sets(struct in_domain *domain, const struct message *message, bool can_count)
{
    bool must_wait = domain->protocol->sequence_unit == SEQUENCE_RECORDS, any = false;
    struct bytes body = message->body;
    for (struct set set; next_data_set(&body, message, &set);) {
        struct in_template *in_template = in_domain_template(domain, set.id);
        size_t count;
        if (!in_template || !in_template->check.is_due || !set.body.len)
            continue;
        if (!set_fits_layout(set.body, in_template->layout, &count)) {
            forget(in_template);
            continue;
        }
        /* A longer record shows as several of the old ones, so a single record need not wait. Options never
         * wait, because the flows behind them may need them. */
        bool waits = must_wait && count > 1 && layout_kind(in_template->layout) == KIND_FLOW;
        if (can_count && count && (waits || !must_wait || in_template->check.records)) {
            in_template->check.waits = must_wait;
            in_template->check.records += (uint32_t)count;
            in_template->check.bytes += (uint32_t)set.body.len;
            any = true;
        } else if (count) {
            template_check_end(in_template);
        }
    }
    return any;
}

static bool has_templates(const struct message *message)
{
    struct bytes body = message->body;
    for (struct set set; message_next_set(&body, message->header.version, &set);)
        if (set.type == SET_TYPE_TEMPLATES || set.type == SET_TYPE_OPTIONS_TEMPLATES)
            return true;
    return false;
}

void template_check_message(struct in_domain *domain, const struct message *message)
{
    struct checked_message *checked = &domain->saved_state.checked;
    bool counts_in_header = domain->protocol->sequence_unit == SEQUENCE_PACKETS;
    if (checked->records) {
        /* The sequence number of softflowd goes up by the flows of its own message. */
        uint32_t step = message->header.sequence - checked->sequence;
        judge(domain, step == tally_of(domain, message).flows ? 0 : step);
    }
    if (domain->protocol->templates->apply_to_whole_message && has_templates(message))
        return;
    struct tally tally = tally_of(domain, message);
    bool can_count = tally.is_complete && !domain->saved_state.distrust &&
                     (counts_in_header || domain->session->ingest->settings->hold);
    if (!measure_sets(domain, message, can_count))
        return;
    *checked = (struct checked_message){.records = tally.records,
                                        .sequence = message->header.sequence,
                                        .since = domain->session->ingest->now};
    /* Some exporters count the sets of a packet instead of its records. */
    if (counts_in_header)
        judge(domain, message->count == tally.sets ? 0 : message->count);
    else
        domain->session->host->has_waiting_check = true;
}

void template_check_before_reboot(struct exporter_host *host, const struct in_domain *domain,
                                  const struct message *message)
{
    if (!host->has_waiting_check || (domain && message->header.sequence >= domain->saved_state.sequence) ||
        !has_templates(message))
        return;
    host->has_waiting_check = false;
    LIST_EACH (session, &host->sessions, struct session, host_node)
        LIST_EACH (each, &session->domains, struct in_domain, node)
            if (each->saved_state.checked.records)
                judge(each, 0);
}

void template_check_tick(struct in_domain *domain)
{
    const struct checked_message *checked = &domain->saved_state.checked;
    if (checked->records && domain->session->ingest->now - checked->since >= NEXT_MESSAGE_WAIT)
        judge(domain, 0);
}
