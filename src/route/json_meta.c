/* Says where records come from and where they go, for the commands that print records as JSON. */
#include "route/router_state.h"

struct json_meta json_meta_of_received(struct in_template *in_template, const struct dictionary *site)
{
    struct in_domain *domain = in_template->domain;
    const struct peer *peer = &domain->session->peer;
    return (struct json_meta){.exporter = &domain->context.exporter.address,
                              .exporter_name = peer->names.len ? (const char *)peer->names.data : NULL,
                              .exporter_label = named_exporter_label(domain->context.named),
                              .domain = domain->context.exporter.domain,
                              .template_id = in_template->id,
                              .lists = in_domain_layouts(domain),
                              .element_names = {site, &domain->types}};
}

/* A label would give away an exporter whose address the route anonymises. */
static const char *shown_label(const struct destination *destination)
{
    const struct domain_context *context = destination->context;
    return context &&
                   memcmp(destination->exporter, &context->exporter.address, sizeof(struct ip_address)) == 0
               ? named_exporter_label(context->named)
               : NULL;
}

struct json_meta json_meta_of_destination(const struct destination *destination)
{
    const struct config *config = destination->router->config;
    struct out_domain *domain = out_template_domain(destination->out_template);
    return (struct json_meta){.exporter = destination->exporter,
                              .exporter_label = shown_label(destination),
                              .route = config->routes[destination->route].name,
                              .output = config->outputs[destination->output].named.name,
                              .domain = out_domain_id(domain),
                              .template_id = out_template_id(destination->out_template),
                              .rate = destination->values.rate,
                              .is_queued_for_json =
                                  format_has(config->outputs[destination->output].format, FORMAT_SHOWS_RATE),
                              .lists = out_domain_layouts(domain),
                              .element_names = {&config->dictionary, destination->exporter_types}};
}
