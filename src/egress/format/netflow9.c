/* The NetFlow v9 output format (RFC 3954). Records wait in the queue as IPFIX, and are converted as they go
 * into a message, because their times are relative to its header. */
#include "egress/format/format.h"
#include "egress/format/sets.h"
#include "egress/ids/domains.h"
#include "egress/ids/templates.h"
#include "egress/output_state.h"
#include "weir/wire/protocol/netflow9_export.h"
#include "weir/wire/protocol/template_record.h"

static bool prepare_template(struct template_encoding *encoding, const struct out_domain *domain,
                             struct layout *layout)
{
    struct netflow9_template netflow9;
    if (!netflow9_template_make(&netflow9, layout, domain->source.len,
                                !profile_has(encoding->profile, PROFILE_NO_UPTIMES)))
        return false;
    encoding->transform = netflow9.transform;
    encoding->removed_fields = netflow9.removed;
    encoding->no_fields = !netflow9.transform;
    encoding->wire_size =
        netflow9.transform ? netflow9_template_size(netflow9.transform->to) : template_record_size(layout);
    return true;
}

/* The sequence number counts messages, not records (RFC 3954 5.1). */
static void write_header(struct writer *writer)
{
    writer->header.version = VERSION_NETFLOW9;
    writer->header.uptime = netflow9_uptime(writer->header.export_ms / 1000);
    bool is_beside_ipfix = writer->format != writer->collector->output->format;
    writer->header.sequence =
        is_beside_ipfix ? writer->session->event_sequence++ : writer->session->sequence++;
    encoder_begin(writer->encoder, &writer->header);
}

static void write_template(uint8_t *to, const struct out_template *out_template)
{
    netflow9_template_write(to, out_template->id, out_template->encoding.transform->to);
}

static struct bytes convert(const struct out_template *out_template, struct bytes records,
                            struct header *header, struct buffer *converted)
{
    struct batch batch;
    buffer_clear(converted);
    while (batch_take(&batch, out_template->layout, &records))
        transform_append(out_template->encoding.transform, &batch, batch_all(&batch), header, converted);
    return buffer_bytes(converted);
}

static struct bytes encode_records(struct writer *writer, const struct out_template *out_template,
                                   struct bytes records, size_t count)
{
    (void)count;
    struct buffer *converted = &writer->collector->output->scratch;
    records = convert(out_template, records, &writer->header, converted);
    writer->encoder->bytes.failed |= converted->failed;
    return records;
}

static struct layout *preview(const struct out_template *out_template, struct bytes *records,
                              struct instant now, struct buffer *scratch)
{
    if (out_template->encoding.no_fields)
        return NULL;
    uint64_t seconds = (uint64_t)now.wall_ms / 1000;
    struct header header = {.export_ms = seconds * 1000, .uptime = netflow9_uptime(seconds)};
    *records = convert(out_template, *records, &header, scratch);
    struct layout *layout = netflow9_layout_as_read(out_template->encoding.transform->to);
    scratch->failed |= !layout;
    return layout;
}

const struct format_ops format_netflow9 = {
    .title = "NetFlow v9",
    .templates_expire = true,
    .drops_per_sequence_number = 30, /* about the records in one message */
    .layout_cost_factor = 4,         /* for the transform and the layout that it makes */
    .prepare_template = prepare_template,
    .estimate_size = sets_estimate_size,
    .refresh = sets_refresh,
    .put_run = sets_put_run,
    .put_options = sets_put_options,
    .put_new_templates = sets_put_new_templates,
    .put_template = sets_put_template,
    .preview = preview,
    .sets.overhead = NETFLOW9_OVERHEAD,
    .sets.write_header = write_header,
    .sets.write_template = write_template,
    .sets.encode_records = encode_records,
};
