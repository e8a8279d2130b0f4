/* The `set` step gives fields of a flow a constant value, and adds those that the flow lacks. This file also
 * turns the operator's text into the bytes of that value. */
#include "policy/plan_builder.h"
#include "policy/rate_fields.h"
#include "weir/policy/field/literal.h"
#include "weir/wire/element/value.h"

#include <assert.h>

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

/* Picks the element of an alias, such as src_ip, that has the family of the address. */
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

/* The field has no known type, so the way that the value is written decides how it is encoded. */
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

/* Returns whether the element holds the N of "one in N" by itself. */
static bool is_plain_rate(element_id element)
{
    return element == IE_samplingInterval || element == IE_samplerRandomInterval;
}

/* Returns the sampling rate that the assignment sets, or 0 if it sets another field. */
static uint32_t assignment_rate(const struct assignment *assignment)
{
    return is_plain_rate(assignment->element) ? (uint32_t)load_uint(assignment->value) : 0;
}

bool assignment_parse(struct assignment *assignment, struct field_name target, const char *text, bool quoted,
                      struct arena *arena, struct problem *problem)
{
    if (target.either_end)
        return FAIL(problem, "set needs one end, such as src_ip or dst_port");
    if (element_is_part_of_rate(target.elements[0]) && !is_plain_rate(target.elements[0]))
        return FAIL(problem, "to give the sampling rate, set samplingInterval; %s then follows", target.text);
    if (strlen(text) > VALUE_MAX)
        return FAIL(problem, "the value is longer than %d bytes", VALUE_MAX);
    *assignment = (struct assignment){.target = field_name_standard(target), .element = target.elements[0]};
    struct buffer value = {0};
    bool ok = put_value(assignment, text, quoted, &value, problem);
    if (!assignment->length)
        assignment->length = (uint16_t)value.len;
    assignment->value.len = value.len;
    assignment->value.data = arena_adopt(arena, &value);
    return ok && (!is_plain_rate(assignment->element) || assignment_rate(assignment) ||
                  FAIL(problem, "a sampling rate is at least 1, which means not sampled"));
}

/* A number keeps the length that the exporter gave its field, if it fits. */
static void set_field(struct plan_builder *builder, size_t index, const struct assignment *assignment)
{
    uint16_t length = assignment->length, old_length = builder->fields[index].length;
    struct bytes value = assignment->value;
    if (assignment->digits) {
        if (old_length >= assignment->digits && old_length <= 8)
            length = old_length;
        assert(value.len == 8 && length <= 8);
        value = bytes_skip(value, 8 - (size_t)length);
    }
    plan_builder_rename(builder, index, assignment->element); /* an address may change its family */
    plan_builder_set_constant(builder, index, length, value);
}

static void assign(struct plan_builder *builder, const struct assignment *assignment)
{
    bool found = false;
    for (size_t i = 0; i < builder->count; i++) {
        if (field_name_covers(&assignment->target, builder->fields[i].element)) {
            set_field(builder, i, assignment);
            found = true;
        }
    }
    int added = found ? -1 : plan_builder_add(builder, assignment->element);
    if (added >= 0)
        set_field(builder, (size_t)added, assignment);
}

static void apply(const struct step *step, void *state, struct plan_builder *builder)
{
    (void)state;
    for (size_t i = 0; i < step->set.count; i++)
        assign(builder, &step->set.items[i]);
}

/* A rate that the operator sets replaces the exporter's rate, and what earlier steps did to it. */
static void change_rate(const struct step *step, struct rate_change *change)
{
    for (size_t i = 0; i < step->set.count; i++) {
        uint32_t rate = assignment_rate(&step->set.items[i]);
        if (rate)
            *change = (struct rate_change){.fixed = rate, .factor = 1, .announced = true};
    }
}

static bool makes(const struct step *step, element_id element)
{
    for (size_t i = 0; i < step->set.count; i++)
        if (step->set.items[i].element == element)
            return true;
    return false;
}

const struct step_ops step_set = {
    .name = "set",
    .apply_to_flows = apply,
    .change_rate = change_rate,
    .makes = makes,
};
