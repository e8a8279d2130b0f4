/* Where records come from and go to, for those who show them. */
#include "route/template_routes.h"

struct record_context context_of_received(struct in_template *source, const struct dictionary *site)
{
    struct in_domain *domain = source->domain;
    const struct peer *peer = &domain->session->peer;
    return (struct record_context){.exporter = &peer->endpoint.address,
                                   .exporter_name = peer->names.len ? (const char *)peer->names.data : NULL,
                                   .domain = domain->key.id,
                                   .template_id = source->id,
                                   .lists = in_domain_layouts(domain),
                                   .vocabulary = {site, &domain->types}};
}

struct record_context context_of_delivery(const struct delivery *delivery)
{
    const struct config *config = delivery->router->config;
    struct out_domain *domain = out_template_domain(delivery->format);
    return (struct record_context){.exporter = delivery->exporter,
                                   .route = config->routes[delivery->route].name,
                                   .output = config->outputs[delivery->output].named.name,
                                   .domain = out_domain_id(domain),
                                   .template_id = out_template_id(delivery->format),
                                   .lists = out_domain_layouts(domain),
                                   .vocabulary = {&config->dictionary, delivery->learnt}};
}
