#include "weir/wire/record/type_record.h"

#include "weir/base/text.h"
#include "weir/wire/element/value.h"

enum { TYPES_MAX = 2048 };

bool layout_describes_types(const struct layout *layout)
{
    return layout->scope_count && layout_find(layout, IE_informationElementId) >= 0 &&
           layout_find(layout, IE_informationElementDataType) >= 0;
}

/* RFC 5610 3.9: a type record cannot replace a built-in definition, and conflicting ones void each other. */
bool type_record_learn(struct dictionary *types, const struct layout *layout, struct bytes record,
                       struct type_budget budget)
{
    uint64_t pen = record_number(layout, record, layout_find(layout, IE_privateEnterpriseNumber));
    uint64_t id = record_number(layout, record, layout_find(layout, IE_informationElementId));
    element_id element = ELEMENT((uint32_t)pen, id & 0x7fff);
    enum element_type type =
        type_of_code(record_number(layout, record, layout_find(layout, IE_informationElementDataType)));
    int index = layout_find(layout, IE_informationElementName);
    struct bytes name =
        index < 0 ? (struct bytes){0} : value_string(record_field(layout, record, (size_t)index));
    struct definition *known = dictionary_find(types, element);
    if (known) {
        bool conflict = known->type != type && known->type != TYPE_unknown;
        if (conflict) {
            known->type = TYPE_unknown;
            known->name[0] = 0;
        }
        return conflict;
    }
    /* A peer must not pass a field of its own off as a well-known one. */
    struct label text = {""};
    element_id others[ELEMENTS_PER_NAME];
    if (name.len && dictionary_name_is_valid(name))
        memcpy(text.text, name.data, name.len);
    name.len = element_find(text.text, others) ? 0 : strlen(text.text);
    return element_type(element) == TYPE_unknown && types->by_element.count < TYPES_MAX &&
           budget.charge(budget.owner, sizeof(struct definition) + sizeof text) &&
           dictionary_add(types, element, type, name);
}
