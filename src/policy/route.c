#include "weir/policy/route.h"

#include "weir/policy/literal.h"
#include "weir/wire/layout.h"
#include "weir/wire/value.h"

enum { VALUE_MAX = 4096 };

static bool put_number(struct assignment *assignment, const char *text, struct buffer *value,
                       struct problem *problem)
{
    uint64_t number;
    if (!literal_unsigned(assignment->element, text, &number, problem))
        return false;
    enum element_type type = element_type(assignment->element);
    const struct type_info *info = type_info(type);
    buffer_put_uint(value, 8, time_to_wire(type, number));
    double probability = 1 / (double)size_max(number, 1);
    uint64_t bits;
    memcpy(&bits, &probability, sizeof bits);
    store_u64(assignment->probability, bits);
    store_u32(assignment->packet_space, size_max(number, 1) - 1);
    for (assignment->digits = 1; number >>= 8;)
        assignment->digits++;
    if (info->value_class == VALUE_MAC || info->value_class == VALUE_TIME)
        assignment->digits = info->width;
    size_t usual = info->width ? size_min(info->width, 8) : assignment->digits > 4 ? 8 : 4;
    assignment->length = (uint16_t)size_max(usual, assignment->digits);
    return true;
}

static bool put_address(struct assignment *assignment, const char *text, struct buffer *value,
                        struct problem *problem)
{
    struct ip_address address;
    if (!ip_parse(text, &address))
        return FAIL(problem, "'%s' is not an IP address", text);
    for (size_t i = 0; i < assignment->target.count; i++) {
        assignment->element = assignment->target.elements[i];
        size_t width = type_info(element_type(assignment->element))->width;
        if (!width || width == address.len) {
            buffer_put(value, address.bytes, address.len);
            return true;
        }
    }
    return FAIL(problem, "%s cannot hold the IPv%d address %s", element_label(assignment->element).text,
                address.len == 4 ? 4 : 6, text);
}

static bool put_text(struct assignment *assignment, const char *text, struct buffer *value)
{
    assignment->length = VARIABLE_LENGTH;
    field_put_variable(value, (struct bytes){(const uint8_t *)text, strlen(text)});
    return true;
}

/* Without a type, the form of the value decides. */
static bool put_untyped(struct assignment *assignment, const char *text, bool quoted, struct buffer *value,
                        struct problem *problem)
{
    struct ip_address address;
    uint64_t number;
    if (literal_octets(text, value))
        return true;
    if (!quoted && text_to_u64(text, &number))
        return put_number(assignment, text, value, problem);
    return ip_parse(text, &address) ? put_address(assignment, text, value, problem)
                                    : put_text(assignment, text, value);
}

static bool put_value(struct assignment *assignment, const char *text, bool quoted, struct buffer *value,
                      struct problem *problem)
{
    int64_t whole = 0;
    union {
        double real;
        uint64_t bits;
    } number = {0};
    bool ok;
    switch (type_info(element_type(assignment->element))->value_class) {
    case VALUE_UNSIGNED:
    case VALUE_BOOLEAN:
    case VALUE_MAC:
    case VALUE_TIME:
        return put_number(assignment, text, value, problem);
    case VALUE_SIGNED:
        ok = literal_signed(text, &whole, problem);
        buffer_put_uint(value, 4, (uint64_t)whole);
        return ok;
    case VALUE_FLOAT:
        ok = literal_float(text, &number.real, problem);
        buffer_put_uint(value, 8, number.bits);
        return ok;
    case VALUE_ADDRESS:
        return put_address(assignment, text, value, problem);
    case VALUE_STRING:
        return put_text(assignment, text, value);
    case VALUE_OCTETS:
        return put_untyped(assignment, text, quoted, value, problem);
    case VALUE_LIST:
        break;
    }
    return FAIL(problem, "%s is a list, which cannot be set", element_label(assignment->element).text);
}

bool assignment_parse(struct assignment *assignment, struct field_name target, const char *text, bool quoted,
                      struct arena *arena, struct problem *problem)
{
    if (target.either_end)
        return FAIL(problem, "set needs one end, such as src_ip or dst_port");
    if (strlen(text) > VALUE_MAX)
        return FAIL(problem, "the value is longer than %d bytes", VALUE_MAX);
    *assignment = (struct assignment){.target = target, .element = target.elements[0]};
    struct buffer value = {0};
    bool ok = put_value(assignment, text, quoted, &value, problem);
    if (!assignment->length)
        assignment->length = (uint16_t)value.len;
    assignment->value.len = value.len;
    assignment->value.data = arena_adopt(arena, &value);
    return ok;
}

bool index_list_has(const struct index_list *list, size_t index)
{
    for (size_t i = 0; i < list->count; i++)
        if (list->items[i] == index)
            return true;
    return false;
}

bool route_listens_to(const struct route *route, size_t listener)
{
    return !route->from.count || index_list_has(&route->from, listener);
}

bool step_names(const struct step *step, element_id element)
{
    for (size_t i = 0; i < step->count; i++)
        if (field_name_covers(&step->fields[i], element))
            return true;
    return false;
}

bool route_removes(const struct route *route, element_id element)
{
    for (size_t i = 0; i < route->step_count; i++)
        if (route->steps[i].kind == STEP_REMOVE && step_names(&route->steps[i], element))
            return true;
    return false;
}
