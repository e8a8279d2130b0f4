#include "weir/policy/steps/assignment.h"

#include "weir/policy/field/literal.h"
#include "weir/wire/element/value.h"
#include "weir/wire/record/layout.h"
#include "weir/wire/record/sampling.h"

enum { VALUE_MAX = 4096 };

static bool put_number(struct assignment *assignment, const char *text, struct buffer *value,
                       struct problem *problem)
{
    uint64_t number;
    if (!literal_unsigned(&assignment->target, text, &number, problem))
        return false;
    enum element_type type = assignment->target.types[0];
    const struct type_info *info = type_info(type);
    buffer_put_uint(value, 8, time_to_wire(type, number));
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
        size_t width = type_info(assignment->target.types[i])->width;
        if (!width || width == address.len) {
            buffer_put(value, address.bytes, address.len);
            return true;
        }
    }
    return FAIL(problem, "%s cannot hold the IPv%d address %s", assignment->target.text,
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
        float single;
        uint32_t single_bits;
    } number = {0};
    bool ok;
    switch (type_info(assignment->target.types[0])->value_class) {
    case VALUE_UNSIGNED:
    case VALUE_BOOLEAN:
    case VALUE_MAC:
    case VALUE_TIME:
        return put_number(assignment, text, value, problem);
    case VALUE_SIGNED:
        ok = literal_signed(&assignment->target, text, &whole, problem);
        buffer_put_uint(value, type_info(assignment->target.types[0])->width, (uint64_t)whole);
        return ok;
    case VALUE_FLOAT:
        ok = literal_float(text, &number.real, problem);
        if (assignment->target.types[0] == TYPE_float32) {
            number.single = (float)number.real;
            buffer_put_uint(value, 4, number.single_bits);
            return ok;
        }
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
    return FAIL(problem, "%s is a list, which cannot be set", assignment->target.text);
}

static bool is_plain_rate(element_id element)
{
    return element == IE_samplingInterval || element == IE_samplerRandomInterval;
}

static bool is_part_of_rate(element_id element)
{
    return rate_role(&(struct layout){0}, element) != RATE_NONE;
}

bool assignment_parse(struct assignment *assignment, struct field_name target, const char *text, bool quoted,
                      struct arena *arena, struct problem *problem)
{
    if (target.either_end)
        return FAIL(problem, "set needs one end, such as src_ip or dst_port");
    if (is_part_of_rate(target.elements[0]) && !is_plain_rate(target.elements[0]))
        return FAIL(problem, "to give the sampling rate, set samplingInterval; %s then follows", target.text);
    if (strlen(text) > VALUE_MAX)
        return FAIL(problem, "the value is longer than %d bytes", VALUE_MAX);
    *assignment = (struct assignment){.target = target, .element = target.elements[0]};
    struct buffer value = {0};
    bool ok = put_value(assignment, text, quoted, &value, problem);
    if (!assignment->length)
        assignment->length = (uint16_t)value.len;
    assignment->value.len = value.len;
    assignment->value.data = arena_adopt(arena, &value);
    return ok && (!is_plain_rate(assignment->element) || assignment_rate(assignment) ||
                  FAIL(problem, "a sampling rate is at least 1, which means not sampled"));
}

uint32_t assignment_rate(const struct assignment *assignment)
{
    return is_plain_rate(assignment->element) ? (uint32_t)load_uint(assignment->value) : 0;
}

static bool can_hold(enum element_type to, enum element_type from)
{
    const struct type_info *new_type = type_info(to), *old_type = type_info(from);
    if (new_type->value_class == VALUE_LIST || old_type->value_class == VALUE_LIST || to == from)
        return to == from;
    if (new_type->value_class == VALUE_OCTETS || old_type->value_class == VALUE_OCTETS)
        return true;
    bool integers = new_type->value_class == VALUE_UNSIGNED || new_type->value_class == VALUE_SIGNED;
    return integers && new_type->value_class == old_type->value_class && new_type->width >= old_type->width;
}

bool renaming_apply(const struct renaming *renaming, element_id element, element_id *renamed)
{
    for (size_t from = 0; from < renaming->from.count; from++) {
        for (size_t to = 0; renaming->from.elements[from] == element && to < renaming->to.count; to++) {
            *renamed = renaming->to.elements[to];
            if (can_hold(renaming->to.types[to], renaming->from.types[from]))
                return true;
        }
    }
    return false;
}

bool renaming_check(const struct renaming *renaming, struct problem *problem)
{
    const struct field_name *from = &renaming->from, *to = &renaming->to;
    element_id renamed;
    if (from->either_end || to->either_end)
        return FAIL(problem, "rename needs one end, such as src_ip or dst_port");
    if (is_part_of_rate(from->elements[0]) || is_part_of_rate(to->elements[0]))
        return FAIL(problem,
                    "the fields of the sampling rate cannot be renamed; set samplingInterval instead");
    for (size_t i = 0; i < from->count; i++)
        if (renaming_apply(renaming, from->elements[i], &renamed))
            return true;
    return FAIL(problem, "%s, whose type is %s, cannot hold the values of %s, whose type is %s", to->text,
                type_info(to->types[0])->name, from->text, type_info(from->types[0])->name);
}
