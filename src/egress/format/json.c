/* The JSON output format. Each record is one message, and there are no templates or sequence numbers. */
#include "weir/wire/record/json.h"
#include "egress/format/format.h"
#include "egress/format/writer.h"
#include "egress/ids/domains.h"
#include "egress/ids/options_cache.h"
#include "egress/ids/templates.h"
#include "egress/output_state.h"
#include "weir/wire/record/type_record.h"

static bool prepare_template(struct template_encoding *encoding, const struct out_domain *domain,
                             struct layout *layout)
{
    (void)encoding, (void)domain, (void)layout;
    return true;
}

static size_t estimate_size(const struct out_template *out_template, size_t size, size_t count)
{
    enum { PER_FIELD = 48, PER_BYTE = 4, PER_LIST_BYTE = 64 };
    const struct layout *layout = out_template->layout;
    return size * (layout->has_lists ? PER_LIST_BYTE : PER_BYTE) + count * (layout->count + 2) * PER_FIELD;
}

static bool charge(void *domain, size_t bytes)
{
    return out_domain_charge(domain, bytes);
}

/* A type record (RFC 5610) gives the name and type of an element in the records that follow it. */
static void learn_types(const struct out_template *out_template, struct bytes record)
{
    if (layout_describes_types(out_template->layout))
        type_record_learn(&out_template->domain->types, out_template->layout, record,
                          (struct type_budget){charge, out_template->domain});
}

/* JSON has each record only once, so a refresh sends nothing. It only reads the type records in the cache. */
static void refresh(struct writer *writer)
{
    LIST_EACH (cached, &writer->domain->cached, struct cached_options, node)
        learn_types(cached->out_template, cached_record(cached));
}

/* A label would give away an exporter whose address is anonymised. */
static const char *shown_label(const struct output *output, const struct origin *origin)
{
    return origin_hides_address(origin)
               ? NULL
               : named_exporter_label(named_exporters_find(output->settings->exporters, &origin->address));
}

/* Returns false for a record that is too large. A lack of memory fails the encoder instead. */
static bool put_record(struct writer *writer, struct out_template *out_template, struct bytes record)
{
    struct output *output = writer->collector->output;
    struct out_domain *domain = writer->domain;
    struct message_info info = {.has_data = true, .source = domain->request.origin.shown_address};
    const struct json_meta meta = {.exporter = &info.source,
                                   .exporter_label = shown_label(output, &domain->request.origin),
                                   .domain = domain->shown_id,
                                   .template_id = out_template->id,
                                   .is_queued_for_json = true,
                                   .lists = out_domain_layouts(domain),
                                   .element_names = {output->settings->names, &domain->types}};
    learn_types(out_template, record);
    buffer_clear(&output->scratch);
    json_put_line(&output->scratch, &meta, out_template->layout, record);
    if (output->scratch.failed) {
        writer->encoder->bytes.failed = true;
        return true;
    }
    info.length = (uint32_t)output->scratch.len - 1; /* without the newline */
    if (info.length > writer->collector->settings.link->message_limit)
        return false;
    encoder_put_message(writer->encoder, output->scratch.data, &info);
    return true;
}

static void put_run(struct writer *writer, struct run *run)
{
    for (struct bytes rest = run_records(run); rest.len;) {
        struct bytes record = {rest.data, record_length(run->out_template->layout, rest)};
        if (put_record(writer, run->out_template, record))
            writer_track(writer, run, record, 1);
        else
            writer_track_unsent(writer, run, record, DROP_TOO_LARGE);
        writer_end_message(writer);
        rest = bytes_skip(rest, record.len);
    }
}

const struct format_ops format_json = {
    .title = "JSON",
    .drops_per_sequence_number = 1,
    .layout_cost_factor = 1,
    .prepare_template = prepare_template,
    .estimate_size = estimate_size,
    .refresh = refresh,
    .put_run = put_run,
    .put_options = put_record,
};
