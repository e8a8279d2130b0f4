/* The `anonymize` step. This file decides which fields the step rewrites, and anonymizer.c makes the new
 * values. A field that may hold a private value and cannot be rewritten is removed. */
#include "policy/plan_builder.h"
#include "weir/policy/route.h"

/* What the step does to one field. */
enum treatment {
    TREAT_NOT,
    TREAT_VALUE,  /* the value is anonymised */
    TREAT_ID,     /* the value is an ID, and is anonymised if it could be the exporter's address */
    TREAT_REMOVE, /* the field may hold a private value, and cannot be rewritten */
};

enum { PEN_CERT = 6871, CERT_REVERSE_BIT = 0x4000 };

static bool needs_address(const struct anonymization *settings)
{
    return settings->method == METHOD_CRYPTO_PAN || settings->method == METHOD_TRUNCATE;
}

bool anonymization_suits(const struct anonymization *settings, enum element_type type)
{
    enum value_class value_class = type_info(type)->value_class;
    if (needs_address(settings))
        return value_class == VALUE_ADDRESS || type == TYPE_unknown;
    if (settings->method == METHOD_HASH)
        return value_class != VALUE_LIST && value_class != VALUE_BOOLEAN && value_class != VALUE_FLOAT;
    return value_class != VALUE_LIST;
}

/* A name also covers its reverse element. That is the one of RFC 5103, or for yaf's own elements the one with
 * CERT_REVERSE_BIT. */
static bool is_named(const struct field_list *list, element_id element)
{
    return field_list_covers(list, element) || field_list_covers(list, element_forward(element)) ||
           (element_pen(element) == PEN_CERT &&
            field_list_covers(list, element & ~(element_id)CERT_REVERSE_BIT));
}

/* Returns whether the field holds raw bytes of a packet, which include its addresses. */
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

/* Any bytes may hold an address, unless they are known to be labels or IDs. A text may hold one if it is a
 * host name, a URL or a vendor's element. */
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

/* Some routers use their own address as one of these IDs. Cisco does so in the system scope of NetFlow v9. */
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

static enum treatment treatment_of(const struct anonymization *settings, element_id element,
                                   enum element_type type, uint16_t length)
{
    const struct type_info *info = type_info(type);
    if (is_named(&settings->except, element) || !length)
        return TREAT_NOT;
    /* plan_lists.c rewrites only the lists of built-in elements, so any other list has to go. */
    if (info->value_class == VALUE_LIST)
        return element_type(element) == type ? TREAT_NOT : TREAT_REMOVE;

    bool address = info->value_class == VALUE_ADDRESS;
    if (is_named(&settings->fields, element) || (address && settings->all_addresses) ||
        (type == TYPE_macAddress && settings->all_macs) || (settings->exporter && is_exporter(element))) {
        bool readable = address ? length == info->width || length == VARIABLE_LENGTH
                                : !needs_address(settings) || length == 4 || length == 16;
        return (readable && anonymization_suits(settings, type)) || settings->method == METHOD_ZERO
                   ? TREAT_VALUE
                   : TREAT_REMOVE;
    }
    if (settings->exporter && may_be_exporter(element) && length >= 4)
        return length == 4 || length == 8 || length == 16 ? TREAT_ID : TREAT_REMOVE;
    bool suspect = (settings->any_address && is_packet_content(element, type)) ||
                   (settings->all_addresses && may_hold_address(element, type));
    return suspect ? TREAT_REMOVE : TREAT_NOT;
}

/* Returns the length of a value after TREAT_VALUE. */
static uint16_t anonymized_length(const struct anonymization *settings, enum element_type type,
                                  uint16_t length)
{
    enum { DIGEST_LEN = 32 };
    const struct type_info *info = type_info(type);
    if (settings->method == METHOD_HASH && info->value_class == VALUE_STRING)
        return HASHED_TEXT_LEN;
    /* A hash has the full width of its type, so that one value gives one result, whichever reduced size an
     * exporter uses. */
    if (info->width && (settings->method == METHOD_HASH || length > DIGEST_LEN))
        return info->width;
    if (length <= DIGEST_LEN)
        return length;
    return settings->method == METHOD_ZERO ? 1 : DIGEST_LEN / 2;
}

/* Returns RFC 6235's anonymizationTechnique for the method. */
static uint16_t technique_of(const struct anonymization *settings)
{
    /* Zeroing is truncation to nothing, and a keyed hash is what RFC 6235 4.1.3 lists under permutation. */
    static const uint16_t techniques[] = {
        [METHOD_CRYPTO_PAN] = 6, [METHOD_TRUNCATE] = 2, [METHOD_HASH] = 5, [METHOD_ZERO] = 2};
    return techniques[settings->method];
}

static void rewrite_value(void *anonymizer, enum element_type type, struct bytes value, uint8_t *to,
                          size_t length)
{
    anonymizer_apply(anonymizer, type, value, to, length);
}

static void rewrite_id(void *anonymizer, enum element_type type, struct bytes value, uint8_t *to,
                       size_t length)
{
    (void)type;
    anonymizer_apply_to_id(anonymizer, memmove(to, value.data, length), length);
}

static void apply(const struct step *step, void *anonymizer, struct plan_builder *builder)
{
    const struct anonymization *settings = &step->anonymize;
    for (size_t i = 0; i < builder->count; i++) {
        const struct transform_field *field = &builder->fields[i];
        enum element_type type = plan_builder_type(builder, i);
        struct value_rewrite rewrite = {.argument = anonymizer, .type = (uint8_t)type};
        switch (treatment_of(settings, field->element, type, field->length)) {
        case TREAT_NOT:
            break;
        case TREAT_VALUE:
            rewrite.run = rewrite_value;
            rewrite.length = anonymized_length(settings, type, field->length);
            plan_builder_rewrite(builder, i, rewrite);
            plan_builder_set_technique(builder, i, technique_of(settings));
            break;
        case TREAT_ID:
            rewrite.run = rewrite_id;
            rewrite.length = field->length;
            plan_builder_rewrite(builder, i, rewrite);
            break;
        case TREAT_REMOVE:
            plan_builder_withhold(builder, i);
            break;
        }
    }
}

/* The keys of an aggregate come from flows that this step has anonymised, and collectors must be told so. */
static void describe_aggregates(const struct step *step, void *anonymizer, struct plan_builder *builder)
{
    (void)anonymizer;
    for (size_t i = 0; i < builder->count; i++) {
        const struct transform_field *field = &builder->fields[i];
        if (treatment_of(&step->anonymize, field->element, plan_builder_type(builder, i), field->length) ==
            TREAT_VALUE)
            plan_builder_set_technique(builder, i, technique_of(&step->anonymize));
    }
}

static const struct anonymization *anonymization(const struct step *step)
{
    return &step->anonymize;
}

static void change_origin(const struct step *step, void *anonymizer, struct ip_address *address,
                          uint32_t *domain)
{
    if (!step->anonymize.exporter)
        return;
    uint8_t id[4];
    store_u32(id, *domain);
    anonymizer_apply_to_id(anonymizer, id, sizeof id);
    *domain = load_u32(id);
    address->zone = 0;
    if (address->len)
        anonymizer_apply(anonymizer, address->len == 4 ? TYPE_ipv4Address : TYPE_ipv6Address,
                         ip_bytes(address), address->bytes, address->len);
}

static void *new_state(const struct route *route, size_t index)
{
    return anonymizer_new(&route->steps[index].anonymize);
}

static void free_state(void *anonymizer)
{
    anonymizer_free(anonymizer);
}

static void visit_names(const struct step *step, name_visitor_fn *visit, void *owner)
{
    for (size_t i = 0; i < step->anonymize.fields.count; i++)
        visit(owner, &step->anonymize.fields.items[i]);
}

static bool protects(const struct step *step, element_id element, enum element_type type)
{
    return field_list_covers(&step->anonymize.except, element) ||
           treatment_of(&step->anonymize, element, type, type_info(type)->width) != TREAT_NOT;
}

const struct step_ops step_anonymize = {
    .name = "anonymize",
    .apply_to_flows = apply,
    .apply_to_options = apply,
    .apply_in_lists = apply,
    .describe_aggregates = describe_aggregates,
    .rewrites_values = true,
    .anonymization = anonymization,
    .change_origin = change_origin,
    .new_state = new_state,
    .free_state = free_state,
    .visit_names = visit_names,
    .protects = protects,
};
