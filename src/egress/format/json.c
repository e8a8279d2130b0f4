/* One record as one message of JSON. */
#include "egress/format/writer.h"

#include "weir/wire/record/json.h"
#include "weir/wire/record/type_record.h"

static bool charge(void *domain, size_t bytes)
{
    return domain_charge(domain, bytes);
}

static void learn(const struct out_template *out_template, struct bytes record)
{
    if (layout_describes_types(out_template->layout))
        type_record_learn(&out_template->domain->types, out_template->layout, record,
                          (struct type_budget){charge, out_template->domain});
}

void json_refresh(struct writer *writer)
{
    LIST_EACH (cached, &writer->domain->cached, struct cached_options, node)
        learn(cached->out_template, (struct bytes){cached->record, cached->len});
}

bool json_put_message(struct writer *writer, const struct out_template *out_template, struct bytes record)
{
    struct output *output = writer->collector->output;
    struct out_domain *domain = writer->domain;
    struct message_info info = {.has_data = true, .source = domain->request.origin.shown_address};
    const struct json_meta about = {.exporter = &info.source,
                                    .domain = domain->shown_id,
                                    .template_id = out_template->id,
                                    .lists = out_domain_layouts(domain),
                                    .element_names = {output->settings->names, &domain->types}};
    learn(out_template, record);
    buffer_clear(&output->scratch);
    json_put_line(&output->scratch, &about, out_template->layout, record);
    if (output->scratch.failed)
        return writer->encoder->bytes.failed = true;
    info.length = (uint32_t)output->scratch.len - 1; /* without the newline */
    if (info.length > writer->collector->settings.link->message_limit)
        return false;
    buffer_put(&writer->encoder->bytes, output->scratch.data, info.length);
    buffer_put(&writer->encoder->infos, &info, sizeof info);
    return true;
}
