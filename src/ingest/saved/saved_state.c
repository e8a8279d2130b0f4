/* Writes and reads the state file of a domain. The file has its templates and kept options records, so that
 * UDP exporters can be decoded at once after a restart. The caller does the disk work. */
#include "ingest/saved/saved_state.h"

#include "ingest/context/clock.h"
#include "ingest/context/context.h"
#include "ingest/context/saved_context.h"
#include "ingest/deliver.h"
#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "ingest/saved/kept_options.h"
#include "ingest/saved/template_check.h"
#include "ingest/session/domain.h"
#include "ingest/session/exporter_host.h"
#include "ingest/session/in_template.h"
#include "ingest/session/session.h"
#include "weir/base/files.h"

#include <assert.h>
#include <stdio.h>

#define TITLE "weir templates 1"

enum { FILES_PER_HOST = 1024, FILES_MAX = 131072 };

/* A saved sequence number may trail the exporter's by SEQUENCE_LAG_MAX. After a restore, a lower number
 * counts as a wrap if it is at most SEQUENCE_WRAP_MAX ahead across the wrap. */
enum { SEQUENCE_LAG_MAX = 1 << 24, SEQUENCE_WRAP_MAX = 1 << 26 };

/* A protocol without templates can be decoded at once after a restart, so it needs no file. */
static bool is_saved(const struct in_domain *domain)
{
    return domain->session->ingest->settings->remembers && domain->protocol->templates &&
           ip_can_be_stored(&domain->session->peer.endpoint.address);
}

void saved_state_touch(struct in_domain *domain)
{
    if (is_saved(domain) && !list_linked(&domain->saved_state.node))
        list_append(&domain->session->ingest->changed, &domain->saved_state.node);
}

/* A file is written again for two reasons, even if no template has changed. It must not grow too old to be
 * restored while its exporter sends. And its sequence number must stay near the exporter's, so that a reboot
 * shows as a step back. */
void saved_state_note_message(struct in_domain *domain, const struct header *header)
{
    struct saved_state *saved_state = &domain->saved_state;
    const struct ingest *ingest = domain->session->ingest;
    saved_state->sequence = header->sequence;
    if (saved_state->saved_at &&
        (header->sequence - saved_state->saved_sequence >
             size_min(saved_state->saved_sequence, SEQUENCE_LAG_MAX) ||
         ingest->now - saved_state->saved_at > ingest->settings->template_lifetime / 4))
        saved_state_touch(domain);
}

/* Returns the name of the domain's state file. */
static struct label name_of(const struct in_domain *domain)
{
    const struct endpoint *endpoint = &domain->session->peer.endpoint;
    struct label name;
    snprintf(name.text, sizeof name.text, "%.52s_%u_v%u_%u", ip_zoned_label(&endpoint->address).text,
             endpoint->port, domain->key.version, domain->key.id);
    return name;
}

/* Records that the file is up to date as of `saved_at`, or that there is no file if that is 0. */
static void set_saved(struct in_domain *domain, mono_ms saved_at)
{
    size_t change = (size_t)(saved_at != 0) - (domain->saved_state.saved_at != 0);
    domain->session->ingest->saved_count += change;
    domain->session->host->saved_count += change;
    domain->saved_state.saved_at = saved_at;
    domain->saved_state.saved_sequence = domain->saved_state.sequence;
    list_remove(&domain->saved_state.node);
}

void saved_state_forget_domain(struct in_domain *domain)
{
    struct label name = domain->saved_state.saved_at ? name_of(domain) : (struct label){""};
    if (domain->saved_state.saved_at)
        buffer_put(&domain->session->ingest->forgotten, &name, sizeof name);
    set_saved(domain, 0);
}

/* Writes the state file. After the exporter and the header come the templates. Each is followed by its kept
 * options records, each with its length, and then by a length of 0. The context comes last. */
static void write_domain(struct buffer *out, const struct in_domain *domain)
{
    const struct header *header = &domain->newest_templates;
    state_begin(out, TITLE);
    ip_put(out, &domain->session->peer.endpoint.address);
    buffer_put_uint(out, 2, domain->session->peer.endpoint.port);
    buffer_put_uint(out, 2, domain->key.version);
    buffer_put_uint(out, 4, domain->key.id);
    buffer_put_uint(out, 8, header->export_ms);
    buffer_put_uint(out, 4, header->uptime);
    buffer_put_uint(out, 4, header->sequence);
    buffer_put_uint(out, 4, domain->saved_state.sequence);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        LIST_EACH (in_template, &domain->templates[kind], struct in_template, node) {
            template_set_put(out, in_template->id, in_template->layout);
            LIST_EACH (kept, &in_template->options, struct kept_record, node) {
                buffer_put_uint(out, 2, kept->len);
                buffer_put(out, kept->record, kept->len);
            }
            buffer_put_uint(out, 2, 0);
        }
    }
    context_save(out, domain);
    state_end(out);
}

bool ingest_next_change(struct ingest *ingest, struct saved_state_change *change, struct buffer *file)
{
    if (ingest->forgotten.len) {
        ingest->forgotten.len -= sizeof change->name;
        memcpy(&change->name, ingest->forgotten.data + ingest->forgotten.len, sizeof change->name);
        return change->gone = true;
    }
    buffer_free(&ingest->forgotten);
    LIST_EACH (domain, &ingest->changed, struct in_domain, saved_state.node) {
        bool had_file = domain->saved_state.saved_at;
        bool has_room =
            ingest->saved_count < FILES_MAX && domain->session->host->saved_count < FILES_PER_HOST;
        bool is_empty = list_empty(&domain->templates[KIND_FLOW]) &&
                        list_empty(&domain->templates[KIND_OPTIONS]) && !domain->context.statement_count;
        *change = (struct saved_state_change){name_of(domain), is_empty || !(had_file || has_room)};
        set_saved(domain, change->gone ? 0 : ingest->now);
        if (!change->gone)
            write_domain(file, domain);
        if (had_file || !change->gone)
            return true;
    }
    return false;
}

void ingest_note_all(struct ingest *ingest)
{
    LIST_EACH (session, &ingest->sessions, struct session, node)
        LIST_EACH (domain, &session->domains, struct in_domain, node)
            saved_state_touch(domain);
}

void ingest_note_sequences(struct ingest *ingest)
{
    LIST_EACH (session, &ingest->sessions, struct session, node)
        LIST_EACH (domain, &session->domains, struct in_domain, node)
            if (domain->saved_state.sequence != domain->saved_state.saved_sequence)
                saved_state_touch(domain);
}

/* Reads the templates and options records that write_domain wrote. It skips a record that does not fit its
 * template. */
static void restore_templates(struct cursor *body, struct in_domain *domain, const struct header *header,
                              mono_ms last_used)
{
    for (uint16_t id; body->rest.len && !context_is_next(*body);) {
        struct layout *layout = template_set_take(body, &id);
        struct in_template *in_template = layout ? domain_define(domain, id, layout, header) : NULL;
        if (in_template) {
            in_template->last_used = last_used;
            template_check_begin(in_template);
        }
        for (struct bytes record; (record = cursor_take(body, cursor_u16(body))).len;)
            if (in_template && in_template->layout->scope_count &&
                record_length(in_template->layout, record) == record.len)
                kept_options_add_record(in_template, record);
    }
}

bool ingest_restore(struct ingest *ingest, struct bytes file, mono_ms age, mono_ms now)
{
    struct cursor body;
    if (age >= ingest->settings->template_lifetime || !state_open(file, TITLE, &body))
        return false;
    struct endpoint from = {.address = ip_take(&body)};
    from.port = cursor_u16(&body);
    struct header header = {.version = cursor_u16(&body)};
    header.domain = cursor_u32(&body);
    header.export_ms = cursor_u64(&body);
    header.uptime = cursor_u32(&body);
    header.sequence = cursor_u32(&body);
    uint32_t sequence = cursor_u32(&body);
    const struct input_protocol *protocol = input_protocol_of(header.version);
    if (body.failed || !protocol || !protocol->templates ||
        (ingest->settings->ignore_source_port && from.port))
        return false;

    ingest->now = now;
    struct session *session = datagram_session(ingest, &from);
    struct in_domain *domain;
    if (!session || domain_find(session, &header) || domain_add(session, &header, &domain))
        return false;
    restore_templates(&body, domain, &header, now - age);
    domain->last_seen = session->last_seen = now - age;
    domain->saved_state.restored = true;
    domain->saved_state.sequence = sequence;
    context_restore(&body, domain, header, now - age);
    set_saved(domain, now - age ? now - age : 1); /* 0 would mean that there is no file */
    return true;
}

static bool is_only_restored(const struct exporter_host *host)
{
    LIST_EACH (session, &host->sessions, struct session, host_node) {
        if (session->connected)
            return false;
        LIST_EACH (domain, &session->domains, struct in_domain, node)
            if (!domain->saved_state.restored)
                return false;
    }
    return true;
}

void saved_state_add_zone(struct ingest *ingest, const struct ip_address *address)
{
    struct ip_address saved = *address;
    saved.zone = 0;
    struct exporter_host *host = TABLE_FIND(&ingest->hosts, &saved, struct exporter_host, entry);
    if (!host || TABLE_FIND(&ingest->hosts, address, struct exporter_host, entry) || !is_only_restored(host))
        return;
    table_remove(&ingest->hosts, &host->entry);
    host->address = *address;
    table_insert(&ingest->hosts, &host->entry, &host->address, sizeof host->address);
    LIST_EACH (session, &host->sessions, struct session, host_node) {
        struct endpoint *endpoint = &session->peer.endpoint;
        LIST_EACH (domain, &session->domains, struct in_domain, node)
            saved_state_forget_domain(domain); /* the name of its file changes */
        table_remove(&ingest->datagram_sessions, &session->entry);
        endpoint->address = *address;
        table_insert(&ingest->datagram_sessions, &session->entry, endpoint, sizeof *endpoint);
        LIST_EACH (domain, &session->domains, struct in_domain, node) {
            context_configure(domain);
            saved_state_touch(domain);
        }
    }
}

/* Returns true if the data sets before the first template set fit the restored templates. */
static bool fits_templates(const struct in_domain *domain, const struct message *message)
{
    struct bytes body = message->body;
    for (struct set set; message_next_set(&body, message->header.version, &set);) {
        if (set.type == SET_TYPE_TEMPLATES || set.type == SET_TYPE_OPTIONS_TEMPLATES)
            break;
        const struct in_template *in_template = in_domain_template(domain, set.id);
        if (in_template && !set_fits_layout(set.body, in_template->layout, &(size_t){0}))
            return false;
    }
    return true;
}

/* An exporter that rebooted while weir was stopped has sent its new templates already, so the restored ones
 * may be wrong. NetFlow v9 shows a reboot by its uptime. In other protocols, the only sign in the header is a
 * sequence number that steps back. */
void saved_state_resume(struct in_domain *domain, const struct message *message, bool rebooted)
{
    assert(domain->saved_state.restored && domain->protocol->templates);
    const struct header *header = &message->header;
    uint32_t step = header->sequence - domain->saved_state.sequence;
    bool stepped_back =
        !domain->protocol->booted_between &&
        (header->sequence < domain->saved_state.sequence ? step > SEQUENCE_WRAP_MAX : step > INT32_MAX);
    domain_hand_over(domain);
    domain->saved_state.restored = false;
    if (rebooted)
        return;
    if (stepped_back || !fits_templates(domain, message)) {
        domain_log(domain, LOG_KIND_REBOOT,
                   "the exporter seems to have rebooted; its data waits for new templates");
        for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
            LIST_EACH (in_template, &domain->templates[kind], struct in_template, node)
                in_template_remove(in_template, UNDECODED_REBOOTED);
        context_note_reboot(domain, header);
        return;
    }
    struct header resumed = *header;
    resumed.skew_ms = clock_measure_skew(domain, header);
    LIST_EACH (in_template, &domain->templates[KIND_OPTIONS], struct in_template, node)
        LIST_EACH (kept, &in_template->options, struct kept_record, node)
            deliver_restored(in_template, &resumed, (struct bytes){kept->record, kept->len});
}
