/* The options records that steps owe a collector: how fields were anonymised, and at what rate flows come. */
#include "weir/daemon/binding.h"
#include "weir/wire/sampling.h"

static struct out_template *acquire(struct out_domain *domain, const struct field *fields, size_t count,
                                    size_t scopes)
{
    struct layout *layout = layout_of(fields, count, scopes);
    struct out_template *format = layout ? out_template_acquire(domain, layout, 0) : NULL;
    layout_unref(layout);
    return format;
}

/* RFC 6235 6.1: one record for each anonymised field. */
struct out_template *notice_anonymization(struct delivery about, const struct plan *plan)
{
    enum { STABLE_EVERYWHERE = 3 };
    static const struct field fields[] = {{.element = IE_templateId, .length = 2},
                                          {.element = IE_informationElementId, .length = 2},
                                          {.element = IE_privateEnterpriseNumber, .length = 4},
                                          {.element = IE_informationElementIndex, .length = 2},
                                          {.element = IE_anonymizationFlags, .length = 2},
                                          {.element = IE_anonymizationTechnique, .length = 2}};
    const struct layout *layout = plan->recipe->to;
    uint16_t id = out_template_id(about.format);
    struct out_domain *domain = out_template_domain(about.format);
    about.format = NULL;
    for (size_t i = 0; i < layout->count; i++) {
        if (!plan_technique(plan, i) ||
            !(about.format || (about.format = acquire(domain, fields, COUNT_OF(fields), 4))))
            continue;
        uint8_t record[14];
        store_u16(record, id);
        store_u16(record + 2, element_number(layout->fields[i].element));
        store_u32(record + 4, element_pen(layout->fields[i].element));
        store_u16(record + 8, i);
        store_u16(record + 10, STABLE_EVERYWHERE);
        store_u16(record + 12, plan_technique(plan, i));
        deliver(&about, (struct bytes){record, sizeof record}, 1);
    }
    return about.format;
}

static uint32_t changed_rate(struct rate_change change, double rate)
{
    double exact = (change.fixed ? change.fixed : rate) * (double)change.factor;
    return exact < UINT32_MAX ? (uint32_t)(exact + 0.5) : UINT32_MAX;
}

/* Some collectors know one rate for a domain: the last that an options record stated in the bare form. So
 * wherever that is not the rate of the next flows, a record of ours goes before them. */
uint64_t notice_rate(const struct passage *passage, struct feed *feed, const struct batch *batch,
                     uint64_t mask)
{
    static const struct field fields[] = {{.element = IE_observationDomainId, .length = 4},
                                          {.element = IE_samplingInterval, .length = 4}};
    struct rate_reader reader;
    uint32_t rate = 0;
    uint64_t sharing = 0;
    rate_reader_init(&reader, passage->source, batch->layout);
    EACH_BIT (i, mask) {
        uint32_t own =
            changed_rate(passage->form->runner->rate, rate_read(&reader, batch_record(batch, i)).rate);
        rate = rate ? rate : own;
        sharing |= (uint64_t)(own == rate) << i;
    }
    if (rate == feed->stated_rate ||
        !(feed->rate_format || (feed->rate_format = acquire(feed->domain, fields, COUNT_OF(fields), 1))))
        return sharing;

    struct delivery delivery = passage->delivery;
    uint8_t record[8];
    store_u32(record, out_domain_id(feed->domain));
    store_u32(record + 4, feed->stated_rate = rate);
    delivery.format = feed->rate_format;
    deliver(&delivery, (struct bytes){record, sizeof record}, 1);
    return sharing;
}

void notice_exporters_rate(const struct passage *passage, struct feed *feed, const struct batch *batch,
                           uint64_t mask)
{
    double rate =
        record_rate(batch->layout, batch_record(batch, BATCH_MAX - 1 - (size_t)__builtin_clzll(mask)));
    feed->stated_rate = rate > 0 ? changed_rate(passage->form->runner->rate, rate) : 0;
    out_template_release(feed->rate_format);
    feed->rate_format = NULL;
}
