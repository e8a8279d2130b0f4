/* Holds the tables of built-in elements and types, and looks them up by number and by name. CMake generates
 * the included rows from the CSV files in this folder. */
#include "weir/wire/element/element.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

struct element {
    const char *name;
    enum element_type type;
    const char *semantics;
};

/* Indexed by element ID. An ID that is not assigned has no name. */
static const struct element iana[] = {
#define IANA_ELEMENT(id, name, type, semantics) [id] = {#name, TYPE_##type, semantics},
#include "iana_elements.inc"
#undef IANA_ELEMENT
};

/* This table is searched with bsearch, so vendor-elements.csv must be sorted by PEN and then by ID. */
static const struct vendor_element {
    element_id id;
    struct element element;
} vendors[] = {
#define VENDOR_ELEMENT(pen, id, name, type) {ELEMENT(pen, id), {name, TYPE_##type, ""}},
#include "vendor_elements.inc"
#undef VENDOR_ELEMENT
};

static const struct type_info types[] = {
#define X(name, value_class, width) {#name, value_class, width},
    ELEMENT_TYPES(X)
#undef X
};

const struct type_info *type_info(enum element_type type)
{
    return &types[type];
}

bool type_find(const char *name, enum element_type *type, struct problem *problem)
{
    struct suggestion suggestion = {.typed = name};
    for (*type = TYPE_octetArray; *type < COUNT_OF(types); ++*type) {
        if (strcasecmp(name, types[*type].name) == 0)
            return true;
        suggestion_offer(&suggestion, types[*type].name);
    }
    return FAIL(problem, "'%s' is not an IPFIX type such as unsigned32, string or ipv4Address%s", name,
                suggestion_label(&suggestion).text);
}

enum element_type type_of_code(uint64_t code)
{
    static const enum element_type codes[] = {TYPE_octetArray,
                                              TYPE_unsigned8,
                                              TYPE_unsigned16,
                                              TYPE_unsigned32,
                                              TYPE_unsigned64,
                                              TYPE_signed8,
                                              TYPE_signed16,
                                              TYPE_signed32,
                                              TYPE_signed64,
                                              TYPE_float32,
                                              TYPE_float64,
                                              TYPE_boolean,
                                              TYPE_macAddress,
                                              TYPE_string,
                                              TYPE_dateTimeSeconds,
                                              TYPE_dateTimeMilliseconds,
                                              TYPE_dateTimeMicroseconds,
                                              TYPE_dateTimeNanoseconds,
                                              TYPE_ipv4Address,
                                              TYPE_ipv6Address,
                                              TYPE_basicList,
                                              TYPE_subTemplateList,
                                              TYPE_subTemplateMultiList};
    return code < COUNT_OF(codes) ? codes[code] : TYPE_unknown;
}

static int by_id(const void *key, const void *vendor)
{
    element_id wanted = *(const element_id *)key, id = ((const struct vendor_element *)vendor)->id;
    return (wanted > id) - (wanted < id);
}

/* Returns NULL for an element that is not built in. A reverse element gets the row of its forward element. */
static const struct element *lookup(element_id element)
{
    element = element_forward(element);
    if (element < COUNT_OF(iana))
        return iana[element].name ? &iana[element] : NULL;
    const struct vendor_element *vendor =
        bsearch(&element, vendors, COUNT_OF(vendors), sizeof *vendors, by_id);
    return vendor ? &vendor->element : NULL;
}

const char *element_vendor_name(element_id element)
{
    const struct element *known = element_pen(element_forward(element)) ? lookup(element) : NULL;
    return known ? known->name : NULL;
}

enum element_type element_type(element_id element)
{
    const struct element *known = lookup(element);
    return known ? known->type : TYPE_unknown;
}

bool element_is_counter(element_id element)
{
    const struct element *known = lookup(element);
    return known && strstr(known->semantics, "Counter");
}

/* IANA's registry does not mark these counters, so they are recognised by their names. Counters of what the
 * metering or exporting process did are not about a flow, and are left out. */
bool element_counts_traffic(element_id element)
{
    static const char *const process_counters[] = {"exported", "ignored", "notSent", "selectorId",
                                                   "flowSelected"};
    const char *name = element_is_counter(element) ? lookup(element)->name : "";
    for (size_t i = 0; i < COUNT_OF(process_counters); i++)
        if (strncmp(name, process_counters[i], strlen(process_counters[i])) == 0)
            return false;
    return strcasestr(name, "octet") || strcasestr(name, "packet") || strstr(name, "Frame") ||
           strncmp(name, "tcp", 3) == 0;
}

bool element_states_rate(element_id element)
{
    switch (element) {
    case IE_samplingInterval:
    case IE_samplerRandomInterval:
    case IE_samplingPacketInterval:
    case IE_samplingPacketSpace:
    case IE_samplingTimeSpace:
    case IE_samplingPopulation:
    case IE_samplingProbability:
    case IE_samplingFlowSpacing:
    case IE_flowSamplingTimeSpacing:
    case IE_hashSelectedRangeMax:
        return true;
    default:
        return false;
    }
}

bool element_tells_sampling(element_id element)
{
    switch (element) {
    case IE_samplingAlgorithm:
    case IE_samplerId:
    case IE_samplerMode:
    case IE_selectionSequenceId:
    case IE_selectorId:
    case IE_selectorAlgorithm:
    case IE_samplingTimeInterval:
    case IE_samplingSize:
    case IE_samplingFlowInterval:
    case IE_flowSamplingTimeInterval:
    case IE_hashOutputRangeMin:
    case IE_hashOutputRangeMax:
    case IE_hashSelectedRangeMin:
        return true;
    default:
        return element_states_rate(element);
    }
}

struct label element_label(element_id element)
{
    const struct element *known = lookup(element);
    struct label label;
    if (!known)
        snprintf(label.text, sizeof label.text, "%u/%u", element_pen(element), element_number(element));
    else if (element_pen(element) == PEN_REVERSE)
        snprintf(label.text, sizeof label.text, "reverse%c%s", toupper(known->name[0]), known->name + 1);
    else
        label = label_of(known->name);
    return label;
}

/* Parses "PEN/ID". `slash` points to the slash in `name`. */
static bool find_numbered(const char *name, const char *slash, element_id *element)
{
    char digits[16];
    uint64_t pen, id;
    if (snprintf(digits, sizeof digits, "%.*s", (int)(slash - name), name) >= (int)sizeof digits ||
        !text_to_u64(digits, &pen) || !text_to_u64(slash + 1, &id) || pen > UINT32_MAX ||
        id > (pen ? 0x7fff : 0xffff))
        return false;
    *element = element_numbered((uint32_t)pen, (uint16_t)id);
    return true;
}

/* Finds the IANA element with this name, and gives its ID under `pen`. */
static bool find_named(const char *name, uint32_t pen, element_id *element)
{
    for (size_t id = 0; id < COUNT_OF(iana); id++) {
        if (iana[id].name && strcasecmp(iana[id].name, name) == 0) {
            *element = ELEMENT(pen, id);
            return true;
        }
    }
    return false;
}

size_t element_find(const char *name, element_id elements[ELEMENTS_PER_NAME])
{
    const char *slash = strchr(name, '/');
    if (slash)
        return find_numbered(name, slash, elements);
    size_t count = find_named(name, 0, elements) ||
                   (strncasecmp(name, "reverse", 7) == 0 && find_named(name + 7, PEN_REVERSE, elements));
    for (size_t i = 0; i < COUNT_OF(vendors) && count < ELEMENTS_PER_NAME; i++)
        if (strcasecmp(vendors[i].element.name, name) == 0)
            elements[count++] = vendors[i].id;
    return count;
}

void element_suggest(struct suggestion *suggestion)
{
    uint32_t pen = strncasecmp(suggestion->typed, "reverse", 7) == 0 ? PEN_REVERSE : 0;
    for (size_t id = 0; id < COUNT_OF(iana); id++)
        if (iana[id].name)
            suggestion_offer(suggestion, element_label(ELEMENT(pen, id)).text);
    for (size_t i = 0; i < COUNT_OF(vendors); i++)
        suggestion_offer(suggestion, vendors[i].element.name);
}
