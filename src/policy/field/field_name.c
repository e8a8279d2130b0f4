/* Holds the aliases of the policy language, and finds the elements behind a field name. */
#include "weir/policy/field/field_name.h"

#include <assert.h>
#include <strings.h>

/* Cisco's application visibility names the ends of a connection client and server. */
enum { PEN_CISCO = 9 };
enum { CLIENT_IPV4 = 12236, SERVER_IPV4, CLIENT_IPV6, SERVER_IPV6, CLIENT_PORT, SERVER_PORT };

/* Gives one of Cisco's elements twice: as IPFIX has it, and as NetFlow v9 has it. */
#define CISCO(id) ELEMENT(PEN_CISCO, id), ELEMENT(PEN_NETFLOW9, id)

struct alias {
    const char *text;
    element_id standard[2], variants[ELEMENTS_PER_END - 2]; /* the unused places are 0 */
    bool is_counter;
    const char *ends[2]; /* in place of elements: the aliases for the source and the destination */
};

static const struct alias aliases[] = {
    {.text = "src_ip",
     .standard = {IE_sourceIPv4Address, IE_sourceIPv6Address},
     .variants = {CISCO(CLIENT_IPV4), CISCO(CLIENT_IPV6), IE_sourceIPv4Prefix, IE_sourceIPv6Prefix}},
    {.text = "dst_ip",
     .standard = {IE_destinationIPv4Address, IE_destinationIPv6Address},
     .variants = {CISCO(SERVER_IPV4), CISCO(SERVER_IPV6), IE_destinationIPv4Prefix,
                  IE_destinationIPv6Prefix}},
    {.text = "next_hop",
     .standard = {IE_ipNextHopIPv4Address, IE_ipNextHopIPv6Address},
     .variants = {IE_bgpNextHopIPv4Address, IE_bgpNextHopIPv6Address}},
    {.text = "src_port",
     .standard = {IE_sourceTransportPort},
     .variants = {IE_tcpSourcePort, IE_udpSourcePort, CISCO(CLIENT_PORT)}},
    {.text = "dst_port",
     .standard = {IE_destinationTransportPort},
     .variants = {IE_tcpDestinationPort, IE_udpDestinationPort, CISCO(SERVER_PORT)}},
    {.text = "proto", .standard = {IE_protocolIdentifier}},
    {.text = "bytes",
     .standard = {IE_octetDeltaCount},
     .variants = {IE_octetTotalCount, IE_initiatorOctets, IE_postOctetDeltaCount, IE_responderOctets},
     .is_counter = true},
    {.text = "packets",
     .standard = {IE_packetDeltaCount},
     .variants = {IE_packetTotalCount, IE_initiatorPackets, IE_postPacketDeltaCount, IE_responderPackets},
     .is_counter = true},
    {.text = "tcp_flags", .standard = {IE_tcpControlBits}},
    {.text = "in_if", .standard = {IE_ingressInterface}, .variants = {IE_ingressPhysicalInterface}},
    {.text = "out_if", .standard = {IE_egressInterface}, .variants = {IE_egressPhysicalInterface}},
    {.text = "src_as", .standard = {IE_bgpSourceAsNumber}},
    {.text = "dst_as", .standard = {IE_bgpDestinationAsNumber}},
    {.text = "vlan",
     .standard = {IE_vlanId},
     .variants = {IE_dot1qVlanId, IE_postVlanId, IE_postDot1qVlanId}},
    {.text = "ip", .ends = {"src_ip", "dst_ip"}},
    {.text = "port", .ends = {"src_port", "dst_port"}},
};

static const struct alias *find_alias(const char *text)
{
    for (size_t i = 0; i < COUNT_OF(aliases); i++)
        if (strcasecmp(text, aliases[i].text) == 0)
            return &aliases[i];
    return NULL;
}

/* Appends the elements of one end. Both ends of an alias have the same number of each sort. */
static void add_end(struct field_name *name, const struct alias *alias)
{
    for (size_t i = 0; i < COUNT_OF(alias->standard) && alias->standard[i]; i++)
        name->elements[name->count++] = alias->standard[i];
    name->variant_count = 0;
    while (name->variant_count < COUNT_OF(alias->variants) && alias->variants[name->variant_count])
        name->elements[name->count++] = alias->variants[name->variant_count++];
}

static bool find_elements(const char *text, const struct dictionary *site, struct field_name *name)
{
    const struct alias *alias = find_alias(text);
    if (alias) {
        name->either_end = alias->ends[0];
        name->is_counter = alias->is_counter;
        for (size_t end = 0; end < field_name_ends(name); end++)
            add_end(name, name->either_end ? find_alias(alias->ends[end]) : alias);
        return true;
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

struct field_name field_name_of_alias(const char *text)
{
    struct field_name name;
    struct problem problem;
    bool found = field_name_parse(text, NULL, &name, &problem);
    assert(found);
    (void)found;
    return name;
}

struct field_name field_name_standard(struct field_name name)
{
    assert(!name.either_end);
    name.count -= name.variant_count;
    name.variant_count = 0;
    return name;
}

bool field_name_is_reserved(const char *text)
{
    static const char *const words[] = {
        "exporter", "exporter_name", "domain", "addresses", "mac_addresses", "and", "or", "not", "has"};
    bool found = find_alias(text);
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
