/* Finds the candidates for a name once for each layout, and chooses among them for a batch of flows. */
#include "weir/policy/field/field_choice.h"

#include <assert.h>

static int find_filled(const struct layout *layout, element_id element)
{
    for (size_t i = 0; i < layout->count; i++)
        if (layout->fields[i].element == element && layout->fields[i].length)
            return (int)i;
    return -1;
}

void field_choice_bind(struct field_choice *choice, const struct field_name *name, size_t end,
                       const struct layout *layout)
{
    size_t per_end = name->count / field_name_ends(name), first = end * per_end;
    assert(per_end <= ELEMENTS_PER_END);
    *choice = (struct field_choice){0};
    for (size_t which = first; which < first + per_end && !(name->is_counter && choice->count); which++) {
        int field = find_filled(layout, name->elements[which]);
        if (field < 0)
            continue;
        choice->candidates[choice->count++] = (struct field_candidate){
            .field = (uint32_t)field,
            .which = (uint8_t)which,
            .type = (uint8_t)name->types[which],
            .is_standard = which - first < per_end - name->variant_count,
        };
        choice->has_filler |=
            layout->has_both_families && type_info(name->types[which])->value_class == VALUE_ADDRESS;
    }
    choice->skips_zeros = name->variant_count && choice->count > 1;
}

uint64_t field_find_nonzero(const struct batch *batch, size_t field, uint64_t flows)
{
    uint64_t found = 0;
    EACH_BIT (i, flows)
        found |= (uint64_t)!bytes_all_zero(record_field(batch->layout, batch_record(batch, i), field)) << i;
    return found;
}

uint64_t field_choice_run(const struct field_choice *choice, const struct batch *batch, struct filler filler,
                          uint64_t flows, uint64_t users[ELEMENTS_PER_END])
{
    uint64_t served = 0;
    if (!choice->skips_zeros) {
        for (size_t i = 0; i < choice->count; i++) {
            const struct field_candidate *candidate = &choice->candidates[i];
            uint64_t doubtful = flows & filler_of_type(filler, candidate->type);
            served |= users[i] = (flows & ~doubtful) | field_find_nonzero(batch, candidate->field, doubtful);
        }
        return served;
    }
    for (size_t i = 0; i < choice->count; i++) {
        const struct field_candidate *candidate = &choice->candidates[i];
        served |= users[i] =
            field_find_nonzero(batch, candidate->field, candidate->is_standard ? flows : flows & ~served);
    }
    for (size_t i = 0; i < choice->count; i++)
        served |= users[i] |= flows & ~served & ~filler_of_type(filler, choice->candidates[i].type);
    return served;
}
