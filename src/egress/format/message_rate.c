/* Writes the options records that state the sampling rate at the start of a message. */
#include "egress/format/message_rate.h"

#include "egress/ids/domains.h"
#include "egress/output_state.h"

/* The first statement has two of these fields, and the second has all three. */
static const struct field statement_fields[] = {{.element = IE_observationDomainId, .length = 4},
                                                {.element = IE_samplingInterval, .length = 4},
                                                {.element = IE_samplingAlgorithm, .length = 1}};

static size_t statement_count(const struct out_template *flows)
{
    return profile_has(flows->encoding.profile, PROFILE_RATE_WITH_ALGORITHM) ? 2 : 1;
}

/* A collector keeps the rates of IPFIX and NetFlow v9 apart, so each format has its own templates. */
static struct out_template **statement_templates(const struct out_template *flows)
{
    return flows->domain->rate_templates[flows->encoding.format == &format_netflow9];
}

bool message_rate_acquire(const struct out_template *out_template)
{
    struct out_template **templates = statement_templates(out_template);
    for (size_t i = 0; i < statement_count(out_template); i++) {
        struct layout *layout = templates[i] ? NULL : layout_of(statement_fields, 2 + i, 1);
        if (layout)
            templates[i] = template_acquire_in(out_template->encoding.format, out_template->domain, layout);
        layout_unref(layout);
        if (!templates[i])
            return false;
    }
    return true;
}

void message_rate_release(struct out_domain *domain)
{
    for (size_t format = 0; format < COUNT_OF(domain->rate_templates); format++) {
        for (size_t i = 0; i < COUNT_OF(domain->rate_templates[format]); i++) {
            out_template_release(domain->rate_templates[format][i]);
            domain->rate_templates[format][i] = NULL;
        }
    }
}

static void begin_with_rate(struct writer *writer, const struct out_template *flows, uint32_t rate)
{
    enum { DETERMINISTIC = 1 };
    uint8_t record[9] = {[8] = DETERMINISTIC};
    store_u32(record, writer->header.domain);
    store_u32(record + 4, rate);
    writer_begin_message(writer);
    for (size_t i = 0; i < statement_count(flows); i++) {
        const struct out_template *statement = statement_templates(flows)[i];
        writer_add_records(writer, statement, (struct bytes){record, statement->layout->min_length}, 1);
    }
}

size_t message_rate_begin(struct writer *writer, const struct out_template *out_template, uint32_t rate,
                          size_t needed)
{
    /* The collector may keep one rate for each domain, or one for all domains of a source address. */
    if (profile_has(out_template->encoding.profile, PROFILE_NEW_RATE_ALONE) &&
        (writer->session->rate != rate || writer->collector->rate != rate))
        begin_with_rate(writer, out_template, rate);
    begin_with_rate(writer, out_template, rate);
    writer->rate = writer->session->rate = writer->collector->rate = rate;
    return size_max(encoder_room(writer->encoder, out_template->id, writer->size), needed);
}

size_t message_rate_keep_same(const struct writer *writer, const struct out_template *out_template,
                              struct bytes *flows)
{
    size_t count = 0, size = 0;
    for (; size < flows->len; count++) {
        struct bytes flow = bytes_skip(*flows, size);
        flow.len = record_length(out_template->layout, flow);
        if (message_rate_of(out_template, flow) != writer->rate)
            break;
        size += flow.len;
    }
    flows->len = size;
    return count;
}
