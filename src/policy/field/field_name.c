/* Holds the aliases of the policy language, and finds the elements behind a field name. */
#include "weir/policy/field/field_name.h"

#include <strings.h>

static const struct {
    const char *text;
    size_t count;
    element_id elements[ELEMENTS_PER_NAME];
    bool either_end;
} aliases[] = {
    {"src_ip", 2, {IE_sourceIPv4Address, IE_sourceIPv6Address}, false},
    {"dst_ip", 2, {IE_destinationIPv4Address, IE_destinationIPv6Address}, false},
    {"next_hop", 2, {IE_ipNextHopIPv4Address, IE_ipNextHopIPv6Address}, false},
    {"src_port", 1, {IE_sourceTransportPort}, false},
    {"dst_port", 1, {IE_destinationTransportPort}, false},
    {"proto", 1, {IE_protocolIdentifier}, false},
    {"bytes", 1, {IE_octetDeltaCount}, false},
    {"packets", 1, {IE_packetDeltaCount}, false},
    {"tcp_flags", 1, {IE_tcpControlBits}, false},
    {"in_if", 1, {IE_ingressInterface}, false},
    {"out_if", 1, {IE_egressInterface}, false},
    {"src_as", 1, {IE_bgpSourceAsNumber}, false},
    {"dst_as", 1, {IE_bgpDestinationAsNumber}, false},
    {"vlan", 1, {IE_vlanId}, false},
    {"ip",
     4,
     {IE_sourceIPv4Address, IE_sourceIPv6Address, IE_destinationIPv4Address, IE_destinationIPv6Address},
     true},
    {"port", 2, {IE_sourceTransportPort, IE_destinationTransportPort}, true},
};

static bool find_elements(const char *text, const struct dictionary *site, struct field_name *name)
{
    for (size_t i = 0; i < COUNT_OF(aliases); i++) {
        if (strcasecmp(text, aliases[i].text) == 0) {
            name->count = aliases[i].count;
            name->either_end = aliases[i].either_end;
            memcpy(name->elements, aliases[i].elements, sizeof name->elements);
            return true;
        }
    }
    name->count = dictionary_find_name(site, text, name->elements);
    return name->count || (name->count = element_find(text, name->elements));
}

bool field_name_parse(const char *text, const struct dictionary *site, struct field_name *name,
                      struct problem *problem)
{
    struct suggestion suggestion = {.typed = text};
    *name = (struct field_name){.text = text};
    if (find_elements(text, site, name)) {
        for (size_t i = 0; i < name->count; i++)
            name->types[i] = element_names_type((struct element_names){site, NULL}, name->elements[i]);
        return true;
    }
    if (text[0] && !text[strspn(text, "0123456789/")])
        return FAIL(problem,
                    "'%s' is not a field; by number, write PEN/ID with an ID up to 32767, and 0 as "
                    "IANA's PEN",
                    text);
    for (size_t i = 0; i < COUNT_OF(aliases); i++)
        suggestion_offer(&suggestion, aliases[i].text);
    element_suggest(&suggestion);
    for (const struct definition *each = site ? site->first : NULL; each; each = each->next)
        suggestion_offer(&suggestion, each->name);
    return FAIL(problem, "unknown field '%s'%s", text, suggestion_label(&suggestion).text);
}

bool field_name_is_reserved(const char *text)
{
    static const char *const words[] = {
        "exporter", "exporter_name", "domain", "addresses", "mac_addresses", "and", "or", "not", "has"};
    bool found = false;
    for (size_t i = 0; i < COUNT_OF(aliases); i++)
        found |= strcasecmp(text, aliases[i].text) == 0;
    for (size_t i = 0; i < COUNT_OF(words); i++)
        found |= strcasecmp(text, words[i]) == 0;
    return found;
}

bool field_name_covers(const struct field_name *name, element_id element)
{
    for (size_t i = 0; i < name->count; i++)
        if (name->elements[i] == element)
            return true;
    return false;
}

bool field_list_covers(const struct field_list *list, element_id element)
{
    for (size_t i = 0; i < list->count; i++)
        if (field_name_covers(&list->items[i], element))
            return true;
    return false;
}
