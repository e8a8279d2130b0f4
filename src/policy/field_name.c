#include "weir/policy/field_name.h"

#include <strings.h>

static const struct {
    const char *text;
    struct field_name name;
} aliases[] = {
    {"src_ip", {2, {IE_sourceIPv4Address, IE_sourceIPv6Address}, false}},
    {"dst_ip", {2, {IE_destinationIPv4Address, IE_destinationIPv6Address}, false}},
    {"next_hop", {2, {IE_ipNextHopIPv4Address, IE_ipNextHopIPv6Address}, false}},
    {"src_port", {1, {IE_sourceTransportPort}, false}},
    {"dst_port", {1, {IE_destinationTransportPort}, false}},
    {"proto", {1, {IE_protocolIdentifier}, false}},
    {"bytes", {1, {IE_octetDeltaCount}, false}},
    {"packets", {1, {IE_packetDeltaCount}, false}},
    {"tcp_flags", {1, {IE_tcpControlBits}, false}},
    {"in_if", {1, {IE_ingressInterface}, false}},
    {"out_if", {1, {IE_egressInterface}, false}},
    {"src_as", {1, {IE_bgpSourceAsNumber}, false}},
    {"dst_as", {1, {IE_bgpDestinationAsNumber}, false}},
    {"vlan", {1, {IE_vlanId}, false}},
    {"ip",
     {4,
      {IE_sourceIPv4Address, IE_sourceIPv6Address, IE_destinationIPv4Address, IE_destinationIPv6Address},
      true}},
    {"port", {2, {IE_sourceTransportPort, IE_destinationTransportPort}, true}},
};

bool field_name_parse(const char *text, struct field_name *name, struct problem *problem)
{
    struct suggestion suggestion = {.typed = text};
    for (size_t i = 0; i < COUNT_OF(aliases); i++) {
        if (strcasecmp(text, aliases[i].text) == 0) {
            *name = aliases[i].name;
            return true;
        }
        suggestion_offer(&suggestion, aliases[i].text);
    }
    *name = (struct field_name){.count = 1};
    if (element_find(text, name->elements))
        return true;
    if (text[0] && !text[strspn(text, "0123456789/")])
        return FAIL(problem,
                    "'%s' is not a field; by number, write PEN/ID with an ID up to 32767, and 0 as "
                    "IANA's PEN",
                    text);
    element_suggest(&suggestion);
    return FAIL(problem, "unknown field '%s'%s", text, suggestion_label(&suggestion).text);
}

bool field_name_covers(const struct field_name *name, element_id element)
{
    for (size_t i = 0; i < name->count; i++)
        if (name->elements[i] == element)
            return true;
    return false;
}
