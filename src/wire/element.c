#include "weir/wire/element.h"

#include <ctype.h>
#include <stdio.h>
#include <strings.h>

struct element {
    const char *name;
    enum element_type type;
    const char *semantics;
};

static const struct element iana[] = {
#define IANA_ELEMENT(id, name, type, semantics) [id] = {#name, TYPE_##type, semantics},
#include "iana_elements.inc"
#undef IANA_ELEMENT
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

static const struct element *lookup(element_id element)
{
    element = element_forward(element);
    return element < COUNT_OF(iana) && iana[element].name ? &iana[element] : NULL;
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

bool element_tells_sampling(element_id element)
{
    switch (element) {
    case IE_samplingInterval:
    case IE_samplingAlgorithm:
    case IE_samplerId:
    case IE_samplerMode:
    case IE_samplerRandomInterval:
    case IE_selectionSequenceId:
    case IE_selectorId:
    case IE_selectorAlgorithm:
    case IE_samplingPacketInterval:
    case IE_samplingPacketSpace:
    case IE_samplingTimeInterval:
    case IE_samplingTimeSpace:
    case IE_samplingSize:
    case IE_samplingPopulation:
    case IE_samplingProbability:
        return true;
    default:
        return false;
    }
}

struct label element_label(element_id element)
{
    const struct element *known = lookup(element);
    struct label label;
    if (!known)
        snprintf(label.text, sizeof label.text, "%u/%u", element_pen(element), element_number(element));
    else if (element_pen(element))
        snprintf(label.text, sizeof label.text, "reverse%c%s", toupper(known->name[0]), known->name + 1);
    else
        snprintf(label.text, sizeof label.text, "%s", known->name);
    return label;
}

static bool find_numbered(const char *name, const char *slash, element_id *element)
{
    char digits[16];
    uint64_t pen, id;
    if (snprintf(digits, sizeof digits, "%.*s", (int)(slash - name), name) >= (int)sizeof digits ||
        !text_to_u64(digits, &pen) || !text_to_u64(slash + 1, &id) || pen > UINT32_MAX || id > 0x7fff)
        return false;
    *element = ELEMENT(pen, id);
    return true;
}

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

bool element_find(const char *name, element_id *element)
{
    const char *slash = strchr(name, '/');
    if (slash)
        return find_numbered(name, slash, element);
    return find_named(name, 0, element) ||
           (strncasecmp(name, "reverse", 7) == 0 && find_named(name + 7, PEN_REVERSE, element));
}

void element_suggest(struct suggestion *suggestion)
{
    uint32_t pen = strncasecmp(suggestion->typed, "reverse", 7) == 0 ? PEN_REVERSE : 0;
    for (size_t id = 0; id < COUNT_OF(iana); id++)
        if (iana[id].name)
            suggestion_offer(suggestion, element_label(ELEMENT(pen, id)).text);
}
