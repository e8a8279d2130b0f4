/* Reads the records that name an original exporter, and decides how far they are believed. */
#include "ingest/context/origin.h"

#include "ingest/context/rates.h"
#include "ingest/ingest_state.h"
#include "ingest/saved/saved_state.h"
#include "ingest/session/domain.h"

/* The first two are those of RFC 7119, which only a mediator sends. */
static const element_id address_elements[] = {IE_originalExporterIPv4Address, IE_originalExporterIPv6Address,
                                              IE_exporterIPv4Address, IE_exporterIPv6Address};

bool layout_names_origin(const struct layout *layout)
{
    for (size_t i = 0; i < COUNT_OF(address_elements); i++)
        if (layout_find(layout, address_elements[i]) >= 0)
            return true;
    return false;
}

static bool is_named(const struct domain_context *context)
{
    return context->naming != ORIGIN_UNNAMED && context->naming != ORIGIN_AMBIGUOUS;
}

/* Returns how the record names an exporter, and stores that exporter. An address of zeros is a filler. */
static enum origin_naming read_name(const struct in_domain *domain, const struct layout *layout,
                                    struct bytes record, struct exporter_domain *named)
{
    int original_domain = layout_find(layout, IE_originalObservationDomainId);
    named->domain =
        original_domain < 0 ? domain->key.id : (uint32_t)record_number(layout, record, original_domain);
    for (size_t i = 0; i < COUNT_OF(address_elements); i++) {
        int index = layout_find(layout, address_elements[i]);
        struct bytes value = index < 0 ? (struct bytes){0} : record_field(layout, record, (size_t)index);
        /* A mediator that hides its exporters may give them all the address 0.0.0.0. */
        bool is_origin_record =
            i < 2 && (original_domain >= 0 || layout->fields[0].element == IE_observationDomainId);
        if ((value.len != 4 && value.len != 16) ||
            (bytes_all_zero(value) && !(is_origin_record && original_domain >= 0)))
            continue;
        named->address = ip_unmapped(value);
        return is_origin_record                                     ? ORIGIN_IN_ORIGIN_RECORD
               : layout->fields[0].element == IE_exportingProcessId ? ORIGIN_IN_SYSTEM_OPTIONS
                                                                    : ORIGIN_IN_OPTIONS;
    }
    return ORIGIN_UNNAMED;
}

/* Stores a name, and returns whether that changes anything. A mediator in the middle of a chain may repeat
 * its own origin record and the earlier mediator's by turns. The later of the two is the nearer to the
 * router, so the name does not go back to the former one. */
static bool store_name(struct domain_context *context, enum origin_naming naming,
                       struct exporter_domain named)
{
    bool is_known = is_named(context) && exporter_domains_equal(&named, &context->named_origin);
    if (naming == ORIGIN_IN_ORIGIN_RECORD && context->naming == naming) {
        if (is_known || exporter_domains_equal(&named, &context->former_named_origin))
            return false;
        context->former_named_origin = context->named_origin;
    } else if (naming < context->naming || (naming == context->naming && is_known)) {
        return false;
    } else if (naming == context->naming) {
        naming = ORIGIN_AMBIGUOUS;
    }
    context->naming = naming;
    context->named_origin = named;
    return true;
}

void origin_read(struct in_domain *domain, const struct layout *layout, struct bytes record)
{
    struct domain_context *context = &domain->context;
    struct exporter_domain named, before = context->exporter;
    enum origin_naming naming = read_name(domain, layout, record, &named);
    if (!naming || !store_name(context, naming, named))
        return;
    if (naming == ORIGIN_IN_ORIGIN_RECORD)
        rates_keep_apart(domain);
    origin_choose_exporter(domain);
    rates_note_change(domain);
    saved_state_touch(domain);
    if (!exporter_domains_equal(&before, &context->exporter))
        domain_forget_routing(domain);
}

/* A router that gives its own address among its system options is no relay. It may have several addresses,
 * and collectors know it by the one that it sends from. */
void origin_choose_exporter(struct in_domain *domain)
{
    struct domain_context *context = &domain->context;
    const struct ingest_settings *settings = domain->session->ingest->settings;
    struct exporter_domain sender = {domain->session->peer.endpoint.address, domain->key.id};
    bool is_trusted = is_named(context) && settings->trust_origin;
    bool is_passed_on = is_trusted || (is_named(context) && context->naming != ORIGIN_IN_SYSTEM_OPTIONS);
    struct exporter_domain origin = is_passed_on ? context->named_origin : sender;
    context->origin_changes += !exporter_domains_equal(&origin, &context->origin);
    context->origin = origin;
    context->exporter = is_trusted ? context->named_origin : sender;
    context->named = named_exporters_find(settings->exporters, &context->exporter.address);
}

bool origins_differ(const struct in_domain *a, const struct in_domain *b)
{
    return is_named(&a->context) && is_named(&b->context) &&
           memcmp(&a->context.named_origin.address, &b->context.named_origin.address,
                  sizeof(struct ip_address)) != 0;
}
