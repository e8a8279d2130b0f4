/* Decides which fields of an options record are its subject and which are its content, and hashes them. */
#include "weir/wire/record/options.h"

#include "weir/base/table.h"

/* Returns whether the field says what the record is about. The scope alone is not enough: NetFlow v9
 * exporters send whole tables of samplers or interfaces under one system scope. */
static bool names_subject(const struct layout *layout, size_t index)
{
    const struct field *field = &layout->fields[index];
    if (index < layout->scope_count)
        return !element_is_counter(field->element) && type_info(field->type)->value_class != VALUE_TIME;
    switch (field->element) {
    case IE_ingressInterface:
    case IE_egressInterface:
    case IE_ingressPhysicalInterface:
    case IE_egressPhysicalInterface:
    case IE_ingressVRFID:
    case IE_egressVRFID:
    case IE_vlanId:
    case IE_samplerId:
    case IE_selectorId:
    case IE_selectionSequenceId:
    case IE_applicationId:
    case IE_classId:
    case IE_lineCardId:
    case IE_meteringProcessId:
    case IE_observationPointId:
    case IE_commonPropertiesId:
    case IE_mplsTopLabelStackSection:
    case IE_templateId:
    case IE_informationElementId:
    case IE_privateEnterpriseNumber:
        return true;
    default:
        return false;
    }
}

/* Counters and times change with every record, so they do not count. A new boot time is a real change. */
static bool is_content(const struct layout *layout, size_t index)
{
    const struct field *field = &layout->fields[index];
    return field->element == IE_systemInitTimeMilliseconds ||
           (!element_is_counter(field->element) && type_info(field->type)->value_class != VALUE_TIME);
}

static uint64_t hash_fields(const struct layout *layout, struct bytes record, uint64_t hash,
                            bool (*is_hashed)(const struct layout *layout, size_t index))
{
    struct cursor cursor = cursor_over(record);
    for (size_t i = 0; i < layout->count; i++) {
        struct bytes value = field_take(layout->fields[i].length, &cursor);
        if (is_hashed(layout, i))
            hash = hash_bytes(value.data, value.len, hash);
    }
    return hash;
}

uint64_t options_subject(const struct layout *layout, struct bytes record, uint64_t seed)
{
    return hash_fields(layout, record, seed, names_subject);
}

uint64_t options_content_hash(const struct layout *layout, struct bytes record)
{
    return hash_fields(layout, record, 0, is_content);
}
