/* Information elements: their numbers, names and types. */
#pragma once

#include "weir/base/text.h"

/* The enterprise number above a 16-bit ID, so an IANA element equals its ID. */
typedef uint64_t element_id;

#define ELEMENT(pen, id) ((element_id)(pen) << 16 | (id))
#define PEN_REVERSE 29305U       /* RFC 5103: IANA's elements, for the other direction */
#define PEN_NETFLOW9 4294967295U /* NetFlow v9 types from 32768 up, less 32768 */

/* Under PEN 0, an ID from 32768 up is a NetFlow v9 type. */
static inline element_id element_numbered(uint32_t pen, uint16_t id)
{
    return id > 0x7fff ? ELEMENT(PEN_NETFLOW9, id & 0x7fff) : ELEMENT(pen, id);
}

static inline uint32_t element_pen(element_id element)
{
    return (uint32_t)(element >> 16);
}

static inline uint16_t element_number(element_id element)
{
    return (uint16_t)element;
}

/* The forward element of a reverse one; any other is its own. */
static inline element_id element_forward(element_id element)
{
    return element_pen(element) == PEN_REVERSE ? element_number(element) : element;
}

/* IE_sourceIPv4Address and so on, generated from IANA's registry. */
enum {
#define IANA_ELEMENT(id, name, type, semantics) IE_##name = (id),
#include "iana_elements.inc"
#undef IANA_ELEMENT
};

/* Name in the registry, how values are read, and full width (0 if it has none). */
#define ELEMENT_TYPES(X)                   \
    X(unknown, VALUE_OCTETS, 0)            \
    X(octetArray, VALUE_OCTETS, 0)         \
    X(unsigned8, VALUE_UNSIGNED, 1)        \
    X(unsigned16, VALUE_UNSIGNED, 2)       \
    X(unsigned32, VALUE_UNSIGNED, 4)       \
    X(unsigned64, VALUE_UNSIGNED, 8)       \
    X(unsigned256, VALUE_UNSIGNED, 32)     \
    X(signed8, VALUE_SIGNED, 1)            \
    X(signed16, VALUE_SIGNED, 2)           \
    X(signed32, VALUE_SIGNED, 4)           \
    X(signed64, VALUE_SIGNED, 8)           \
    X(float32, VALUE_FLOAT, 4)             \
    X(float64, VALUE_FLOAT, 8)             \
    X(boolean, VALUE_BOOLEAN, 1)           \
    X(macAddress, VALUE_MAC, 6)            \
    X(string, VALUE_STRING, 0)             \
    X(dateTimeSeconds, VALUE_TIME, 4)      \
    X(dateTimeMilliseconds, VALUE_TIME, 8) \
    X(dateTimeMicroseconds, VALUE_TIME, 8) \
    X(dateTimeNanoseconds, VALUE_TIME, 8)  \
    X(ipv4Address, VALUE_ADDRESS, 4)       \
    X(ipv6Address, VALUE_ADDRESS, 16)      \
    X(basicList, VALUE_LIST, 0)            \
    X(subTemplateList, VALUE_LIST, 0)      \
    X(subTemplateMultiList, VALUE_LIST, 0)

enum value_class {
    VALUE_OCTETS,
    VALUE_UNSIGNED,
    VALUE_SIGNED,
    VALUE_FLOAT,
    VALUE_BOOLEAN,
    VALUE_MAC,
    VALUE_STRING,
    VALUE_TIME,
    VALUE_ADDRESS,
    VALUE_LIST,
};

enum element_type {
#define X(name, value_class, width) TYPE_##name,
    ELEMENT_TYPES(X)
#undef X
};

struct type_info {
    const char *name;
    enum value_class value_class;
    uint16_t width;
};

const struct type_info *type_info(enum element_type type);

MUST_USE bool type_find(const char *name, enum element_type *type, struct problem *problem);

/* By RFC 5610's informationElementDataType. */
enum element_type type_of_code(uint64_t code);

/* These know IANA's elements, and vendors' that hold addresses, identities or packet content. */
enum element_type element_type(element_id element);
const char *element_vendor_name(element_id element); /* NULL for any other */
bool element_is_counter(element_id element);

/* Whether it counts a flow's bytes or packets, and so scales with the sampling rate. */
bool element_counts_traffic(element_id element);

/* Whether collectors need it to work out the sampling rate. */
bool element_tells_sampling(element_id element);

/* Its name, "reverseName" for the other direction, or else "PEN/ID". */
struct label element_label(element_id element);

/* The opposite of element_label, in any letter case. Returns how many elements have the name: a vendor's
 * may have a twin in NetFlow v9, at another vendor or, as the first, at IANA. */
enum { ELEMENTS_PER_NAME = 4 };
MUST_USE size_t element_find(const char *name, element_id elements[ELEMENTS_PER_NAME]);
void element_suggest(struct suggestion *suggestion);
