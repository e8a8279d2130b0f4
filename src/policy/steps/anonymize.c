/* What an anonymize step covers. It fails closed: in doubt, a field is removed. */
#include "weir/policy/steps/anonymizer.h"

#include "weir/wire/record/layout.h"

enum { PEN_CERT = 6871, CERT_REVERSE_BIT = 0x4000 };

static bool needs_address(const struct anonymization *step)
{
    return step->method == METHOD_CRYPTO_PAN || step->method == METHOD_TRUNCATE;
}

bool anonymization_suits(const struct anonymization *step, enum element_type type)
{
    enum value_class value_class = type_info(type)->value_class;
    if (needs_address(step))
        return value_class == VALUE_ADDRESS || type == TYPE_unknown;
    if (step->method == METHOD_HASH)
        return value_class != VALUE_LIST && value_class != VALUE_BOOLEAN && value_class != VALUE_FLOAT;
    return value_class != VALUE_LIST;
}

/* With its reverse: RFC 5103's, or yaf's for its own elements. */
static bool names(const struct field_list *list, element_id element)
{
    return field_list_covers(list, element) || field_list_covers(list, element_forward(element)) ||
           (element_pen(element) == PEN_CERT &&
            field_list_covers(list, element & ~(element_id)CERT_REVERSE_BIT));
}

static bool is_packet_content(element_id element, enum element_type type)
{
    switch (element_forward(element)) {
    case IE_layer2packetSectionData:
    case IE_opaqueOctets:
    case IE_ipHeaderPacketSection:
    case IE_ipPayloadPacketSection:
    case IE_dataLinkFrameSection:
    case IE_mplsPayloadPacketSection:
    case IE_srhSegmentIPv6ListSection:
    case IE_srhIPv6Section:
    case IE_icmpHeaderPacketSection:
        return true;
    default:
        return type == TYPE_octetArray && element_vendor_name(element);
    }
}

/* Bytes are suspect unless known to be labels or IDs. Text is suspect where it is a host, a URL or a
 * vendor's. */
static bool may_hold_address(element_id element, enum element_type type)
{
    element = element_forward(element);
    if (type == TYPE_string)
        return element == IE_httpRequestHost || element == IE_httpRequestTarget || element_pen(element);
    bool harmless = (element >= IE_mplsTopLabelStackSection && element <= IE_mplsLabelStackSection10) ||
                    element == IE_mplsLabelStackSection || element == IE_applicationId ||
                    element == IE_dot1qServiceInstanceTag;
    return type == TYPE_unknown || (type == TYPE_octetArray && !harmless);
}

/* Routers put their own address into these: Cisco into v9's system scope, for one. */
static bool may_be_exporter(element_id element)
{
    return element == IE_exportingProcessId || element == IE_meteringProcessId ||
           element == IE_observationDomainId || element == IE_originalObservationDomainId ||
           element == IE_observationPointId;
}

static bool is_exporter(element_id element)
{
    return element == IE_exporterIPv4Address || element == IE_exporterIPv6Address ||
           element == IE_originalExporterIPv4Address || element == IE_originalExporterIPv6Address;
}

enum treatment anonymization_treatment(const struct anonymization *step, element_id element,
                                       enum element_type type, uint16_t length)
{
    const struct type_info *info = type_info(type);
    if (names(&step->except, element) || !length)
        return TREAT_NOT;
    if (info->value_class == VALUE_LIST) /* only those of the built-in types are rewritten */
        return element_type(element) == type ? TREAT_NOT : TREAT_REMOVE;

    bool address = info->value_class == VALUE_ADDRESS;
    if (names(&step->fields, element) || (address && step->all_addresses) ||
        (type == TYPE_macAddress && step->all_macs) || (step->exporter && is_exporter(element))) {
        bool readable = address ? length == info->width || length == VARIABLE_LENGTH
                                : !needs_address(step) || length == 4 || length == 16;
        return (readable && anonymization_suits(step, type)) || step->method == METHOD_ZERO ? TREAT_VALUE
                                                                                            : TREAT_REMOVE;
    }
    if (step->exporter && may_be_exporter(element) && length >= 4)
        return length == 4 || length == 8 || length == 16 ? TREAT_ID : TREAT_REMOVE;
    bool suspect = (step->any_address && is_packet_content(element, type)) ||
                   (step->all_addresses && may_hold_address(element, type));
    return suspect ? TREAT_REMOVE : TREAT_NOT;
}

uint16_t anonymization_length(const struct anonymization *step, enum element_type type, uint16_t length)
{
    enum { DIGEST_LEN = 32 };
    const struct type_info *info = type_info(type);
    if (step->method == METHOD_HASH && info->value_class == VALUE_STRING)
        return HASHED_TEXT_LEN;
    /* The full width, so that one value hashes alike from exporters that reduce it differently. */
    if (info->width && (step->method == METHOD_HASH || length > DIGEST_LEN))
        return info->width;
    if (length <= DIGEST_LEN)
        return length;
    return step->method == METHOD_ZERO ? 1 : DIGEST_LEN / 2;
}

uint16_t anonymization_technique(const struct anonymization *step)
{
    /* Zeroing is truncation to nothing, and a keyed hash is what RFC 6235 4.1.3 lists under permutation. */
    static const uint16_t techniques[] = {
        [METHOD_CRYPTO_PAN] = 6, [METHOD_TRUNCATE] = 2, [METHOD_HASH] = 5, [METHOD_ZERO] = 2};
    return techniques[step->method];
}
