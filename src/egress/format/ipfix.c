/* The IPFIX output format (RFC 7011). The queue holds IPFIX records, so they go out unchanged. */
#include "egress/format/format.h"
#include "egress/format/sets.h"
#include "egress/format/writer.h"
#include "egress/ids/domains.h"
#include "egress/ids/templates.h"
#include "weir/wire/protocol/template_record.h"

enum { WITHDRAWAL_LEN = 4 };

static bool prepare_template(struct template_encoding *encoding, const struct out_domain *domain,
                             struct layout *layout)
{
    (void)domain;
    encoding->wire_size = template_record_size(layout);
    return true;
}

static void write_header(struct writer *writer)
{
    writer->header.version = VERSION_IPFIX;
    writer->header.sequence = writer->session->sequence;
    encoder_begin(writer->encoder, &writer->header);
}

static void write_template(uint8_t *to, const struct out_template *out_template)
{
    template_record_write(to, out_template->id, out_template->layout);
}

/* The sequence number counts data records (RFC 7011 3.1). */
static struct bytes encode_records(struct writer *writer, const struct out_template *out_template,
                                   struct bytes records, size_t count)
{
    (void)out_template;
    writer->session->sequence += (uint32_t)count;
    return records;
}

/* A withdrawal is a template record with no fields (RFC 7011 8.1). */
static void put_withdrawal(struct writer *writer, const struct out_template *out_template)
{
    if (!writer_can_send(writer, out_template, 0))
        return;
    uint16_t set_id = template_set_id(out_template->layout);
    writer_make_room(writer, set_id, WITHDRAWAL_LEN);
    uint8_t *to = encoder_extend(writer->encoder, set_id, WITHDRAWAL_LEN);
    if (!to)
        return;
    store_u16(to, out_template->id);
    store_u16(to + 2, 0);
}

const struct format_ops format_ipfix = {
    .title = "IPFIX",
    .drops_per_sequence_number = 1,
    .layout_cost_factor = 1,
    .prepare_template = prepare_template,
    .estimate_size = sets_estimate_size,
    .refresh = sets_refresh,
    .put_run = sets_put_run,
    .put_options = sets_put_options,
    .put_new_templates = sets_put_new_templates,
    .put_template = sets_put_template,
    .put_withdrawal = put_withdrawal,
    .sets.overhead = IPFIX_OVERHEAD,
    .sets.write_header = write_header,
    .sets.write_template = write_template,
    .sets.encode_records = encode_records,
};
