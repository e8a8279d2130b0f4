/* The information elements that weir has built in, with their numbers, names and data types (RFC 7012). */
#pragma once

#include "weir/base/text.h"

/* Identifies an element by its private enterprise number (PEN), shifted above its 16-bit ID. IANA's elements
 * have PEN 0, so their element_id equals their ID. */
typedef uint64_t element_id;

#define ELEMENT(pen, id) ((element_id)(pen) << 16 | (id))
#define PEN_REVERSE 29305U       /* RFC 5103: IANA's elements, for the other direction */
#define PEN_NETFLOW9 4294967295U /* NetFlow v9 field types from 32768 up; the ID is the type minus 32768 */

/* Makes an element_id from a PEN and an ID as people write them. An ID from 32768 up, which callers allow
 * only under PEN 0, is a NetFlow v9 field type. */
static inline element_id element_numbered(uint32_t pen, uint16_t id)
{
    return id > 0x7fff ? ELEMENT(PEN_NETFLOW9, id & 0x7fff) : ELEMENT(pen, id);
}

static inline uint32_t element_pen(element_id element)
{
    return (uint32_t)(element >> 16);
}

/* Returns the element's ID within its enterprise. */
static inline uint16_t element_number(element_id element)
{
    return (uint16_t)element;
}

/* Returns the forward element that a reverse element mirrors. Any other element is returned unchanged. */
static inline element_id element_forward(element_id element)
{
    return element_pen(element) == PEN_REVERSE ? element_number(element) : element;
}

/* One constant for each IANA element, such as IE_sourceIPv4Address, generated from iana-elements.csv. */
enum {
#define IANA_ELEMENT(id, name, type, semantics) IE_##name = (id),
#include "iana_elements.inc"
#undef IANA_ELEMENT
};

/* The abstract data types. Each row has the name in IANA's registry, the class of its values, and the full
 * width in bytes, which is 0 if the width is not fixed. */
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

/* Groups the types whose values are read in the same way. */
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

/* One row of ELEMENT_TYPES. */
struct type_info {
    const char *name;
    enum value_class value_class;
    uint16_t width;
};

const struct type_info *type_info(enum element_type type);

/* Finds a type by its name in the registry, in any letter case. */
MUST_USE bool type_find(const char *name, enum element_type *type, struct problem *problem);

/* Converts a value of informationElementDataType (RFC 5610). An unknown code gives TYPE_unknown. */
enum element_type type_of_code(uint64_t code);

/* Returns the type of a built-in element, or TYPE_unknown. Built in are IANA's elements, their reverse
 * elements, and those vendor elements that hold addresses, identities or packet content. */
enum element_type element_type(element_id element);

/* Returns the name of a built-in vendor element, or NULL for any other element. */
const char *element_vendor_name(element_id element);

/* Returns whether IANA's registry gives the element the semantics of a counter. */
bool element_is_counter(element_id element);

/* Returns whether the element counts a flow's bytes or packets, and so scales with the sampling rate. */
bool element_counts_traffic(element_id element);

/* Returns whether a record with this element states a sampling rate. */
bool element_states_rate(element_id element);

/* Returns whether collectors need the element to work out the sampling rate. */
bool element_tells_sampling(element_id element);

/* Returns the element's name, "reverseName" for a reverse element, or "PEN/ID" if it is not built in. */
struct label element_label(element_id element);

/* The most elements that can have one name. A vendor's name may also be used for a NetFlow v9 field type, by
 * another vendor, or by IANA. */
enum { ELEMENTS_PER_NAME = 4 };

/* Finds the elements for a text that element_label could return, in any letter case, and returns how many
 * there are. If one of them is IANA's, it comes first. */
MUST_USE size_t element_find(const char *name, element_id elements[ELEMENTS_PER_NAME]);

/* Offers the name of every built-in element to `suggestion`. */
void element_suggest(struct suggestion *suggestion);
