/* Writes the options records that tell a collector how fields were anonymised, and which fields are flow
 * keys. */
#include "route/export/generated_options.h"

#include "route/export/destination.h"
#include "route/export/stamps.h"

static bool takes_options(const struct destination *destination)
{
    return !profile_has(destination_output(destination)->profile, PROFILE_ONE_SET);
}

struct out_template *generate_anonymization_options(struct destination about, const struct plan *plan)
{
    enum { STABLE_EVERYWHERE = 3 };
    static const struct field fields[] = {{.element = IE_templateId, .length = 2},
                                          {.element = IE_informationElementId, .length = 2},
                                          {.element = IE_privateEnterpriseNumber, .length = 4},
                                          {.element = IE_informationElementIndex, .length = 2},
                                          {.element = IE_anonymizationFlags, .length = 2},
                                          {.element = IE_anonymizationTechnique, .length = 2}};
    const struct layout *layout = out_template_layout(about.out_template);
    const struct transform *stamps = about.stamps;
    uint16_t id = out_template_id(about.out_template);
    struct out_domain *domain = out_template_domain(about.out_template);
    about = destination_for_own_options(&about, NULL);
    for (size_t i = 0; i < layout->count && takes_options(&about); i++) {
        int source = stamps_source(stamps, i);
        uint16_t technique = source < 0 ? 0 : plan_technique(plan, (size_t)source);
        if (!technique || !(about.out_template || (about.out_template = out_template_acquire_fields(
                                                       domain, fields, COUNT_OF(fields), 4, 0))))
            continue;
        uint8_t record[14];
        store_u16(record, id);
        store_u16(record + 2, element_number(layout->fields[i].element));
        store_u32(record + 4, element_pen(layout->fields[i].element));
        store_u16(record + 8, i);
        store_u16(record + 10, STABLE_EVERYWHERE);
        store_u16(record + 12, technique);
        destination_push(&about, (struct bytes){record, sizeof record}, 1);
    }
    return about.out_template;
}

struct out_template *generate_flow_keys_options(struct destination about, uint64_t keys)
{
    static const struct field fields[] = {{.element = IE_templateId, .length = 2},
                                          {.element = IE_flowKeyIndicator, .length = 8}};
    if (!takes_options(&about))
        return NULL;
    uint8_t record[10];
    store_u16(record, out_template_id(about.out_template));
    store_u64(record + 2, keys);
    about = destination_for_own_options(
        &about,
        out_template_acquire_fields(out_template_domain(about.out_template), fields, COUNT_OF(fields), 1, 0));
    if (about.out_template)
        destination_push(&about, (struct bytes){record, sizeof record}, 1);
    return about.out_template;
}
