/* Checks an exporter's type records, and enters them into that exporter's dictionary. */
#include "weir/wire/record/type_record.h"

#include "weir/base/text.h"
#include "weir/wire/element/value.h"

/* One dictionary takes at most this many definitions from type records. */
enum { TYPES_MAX = 2048 };

bool layout_describes_types(const struct layout *layout)
{
    return layout->scope_count && layout_find(layout, IE_informationElementId) >= 0 &&
           layout_find(layout, IE_informationElementDataType) >= 0;
}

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
    /* A name that is invalid or built in is dropped, so that an exporter cannot make its own field look like
     * a well-known one. */
    struct label text = {""};
    element_id others[ELEMENTS_PER_NAME];
    if (name.len && dictionary_name_is_valid(name))
        memcpy(text.text, name.data, name.len);
    name.len = element_find(text.text, others) ? 0 : strlen(text.text);
    return element_type(element) == TYPE_unknown && types->by_element.count < TYPES_MAX &&
           budget.charge(budget.owner, sizeof(struct definition) + sizeof text) &&
           dictionary_add(types, element, type, name);
}
