/* Parses the numbers, MAC addresses and bytes of a policy, and knows the names of protocols and TCP flags. */
#include "weir/policy/field/literal.h"

#include <ctype.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <strings.h>

static const struct {
    element_id element;
    const char *name;
    uint64_t value;
} named_values[] = {
#define PROTOCOL(name, number)              \
    {                                       \
        IE_protocolIdentifier, name, number \
    }
#define FLAG(name, bit)                     \
    {                                       \
        IE_tcpControlBits, name, 1 << (bit) \
    }
    PROTOCOL("icmp", 1),
    PROTOCOL("igmp", 2),
    PROTOCOL("ipip", 4),
    PROTOCOL("tcp", 6),
    PROTOCOL("udp", 17),
    PROTOCOL("ipv6", 41),
    PROTOCOL("rsvp", 46),
    PROTOCOL("gre", 47),
    PROTOCOL("esp", 50),
    PROTOCOL("ah", 51),
    PROTOCOL("icmpv6", 58),
    PROTOCOL("icmp6", 58),
    PROTOCOL("ipv6-icmp", 58),
    PROTOCOL("eigrp", 88),
    PROTOCOL("ospf", 89),
    PROTOCOL("pim", 103),
    PROTOCOL("vrrp", 112),
    PROTOCOL("l2tp", 115),
    PROTOCOL("sctp", 132),
    FLAG("fin", 0),
    FLAG("syn", 1),
    FLAG("rst", 2),
    FLAG("psh", 3),
    FLAG("ack", 4),
    FLAG("urg", 5),
    FLAG("ece", 6),
    FLAG("cwr", 7),
};

static bool hex_pair(const char *text, uint64_t *value)
{
    return text[0] && text[1] && text_to_u64((char[]){'0', 'x', text[0], text[1], 0}, value);
}

/* Parses six pairs of hex digits with ":" or "-" between them. The last pair passes the separator test
 * because strchr also finds the terminating NUL. */
static bool parse_mac(const char *text, uint64_t *value)
{
    *value = 0;
    if (strlen(text) != 17)
        return false;
    for (size_t at = 0; at < 17; at += 3) {
        uint64_t byte;
        if (!hex_pair(text + at, &byte) || !strchr(":-", text[at + 2]))
            return false;
        *value = *value << 8 | byte;
    }
    return true;
}

static uint64_t largest_value(const struct field_name *field)
{
    /* Cisco and Huawei send sampler IDs wider than the registry's one byte. */
    size_t width = field->elements[0] == IE_samplerId ? 4 : type_info(field->types[0])->width;
    return width && width < 8 ? (1ULL << width * 8) - 1 : UINT64_MAX;
}

bool literal_unsigned(const struct field_name *field, const char *text, uint64_t *value,
                      struct problem *problem)
{
    switch (type_info(field->types[0])->value_class) {
    case VALUE_MAC:
        return parse_mac(text, value) ||
               FAIL(problem, "'%s' is not a MAC address like 00:00:5e:00:53:01", text);
    case VALUE_BOOLEAN:
        *value = strcasecmp(text, "true") == 0 ? 1 : strcasecmp(text, "false") == 0 ? 2 : 0;
        return *value || FAIL(problem, "%s is true or false, not '%s'", field->text, text);
    default:
        break;
    }
    if (text_to_u64(text, value) && *value <= largest_value(field))
        return true;
    element_id element = element_forward(field->elements[0]);
    for (size_t i = 0; i < COUNT_OF(named_values); i++) {
        *value = named_values[i].value;
        if (named_values[i].element == element && strcasecmp(text, named_values[i].name) == 0)
            return true;
    }
    struct suggestion suggestion = {.typed = text};
    for (size_t i = 0; i < COUNT_OF(named_values); i++)
        if (named_values[i].element == element)
            suggestion_offer(&suggestion, named_values[i].name);
    if (isdigit((unsigned char)*text) && strchr(text, '-'))
        return FAIL(problem, "'%s' is not a number; a range is written like 80..90", text);
    return FAIL(problem, "%s takes a number from 0 to %" PRIu64 ", not '%s'%s", field->text,
                largest_value(field), text, suggestion_label(&suggestion).text);
}

bool literal_signed(const struct field_name *field, const char *text, int64_t *value, struct problem *problem)
{
    bool negative = text[0] == '-';
    uint64_t size;
    if (!text_to_u64(text + negative, &size) || size > largest_value(field) / 2 + negative)
        return FAIL(problem, "'%s' is not a value of %s, whose type is %s", text, field->text,
                    type_info(field->types[0])->name);
    *value = (int64_t)(negative ? 0 - size : size);
    return true;
}

bool literal_float(const char *text, double *value, struct problem *problem)
{
    char *end;
    *value = strtod(text, &end);
    return (end != text && !*end && isfinite(*value)) || FAIL(problem, "'%s' is not a number", text);
}

bool literal_octets(const char *text, struct buffer *out)
{
    if (strncasecmp(text, "0x", 2) != 0 || !text[2])
        return false;
    size_t start = out->len;
    uint64_t byte;
    for (text += 2; hex_pair(text, &byte); text += 2)
        buffer_put_uint(out, 1, byte);
    if (*text)
        out->len = start;
    return !*text;
}
