/* The rules for an output's mode, queue, source and format. */
#include "config/loader.h"
#include "config/schema.h"
#include "config/validate.h"

static bool has_scheme(const struct output_config *output, enum scheme_id id)
{
    for (size_t i = 0; i < output->collectors.count; i++)
        if (output->collectors.items[i].url.scheme->id == id)
            return true;
    return false;
}

static const struct route *route_hiding_exporters(const struct config *config, size_t output)
{
    for (const struct route *route = config->routes; route < config->routes + config->route_count; route++)
        if (index_list_has(&route->to, output) && route_hides_exporters(route))
            return route;
    return NULL;
}

static bool check_collector(struct loader *loader, const struct output_config *output,
                            const struct collector_config *collector)
{
    const struct url *url = &collector->url;
    const struct source_config *source = &output->source;
    struct place place = place_of_key(output->named.node, "source");
    struct ip_address address;
    if (source_is_per_exporter(source) && url->scheme->id != SCHEME_UDP)
        return FAIL_AT(loader->problem, place,
                       "only udp:// can send from an address for each exporter, and %s is not", url->text);
    if (source->prefix.address.len && url_address(url, 0, &address) &&
        address.len != source->prefix.address.len)
        return FAIL_AT(loader->problem, place, "'source' and %s are of different address families",
                       url->text);
    if (source->transparent && !collector->health && output->mode != MODE_MIRROR &&
        output->collectors.count > 1)
        schema_warn(
            loader, collector->node->place,
            "with 'source: transparent', ICMP errors go to the exporters; without 'health', %s will never be found down",
            url->text);
    /* A format that needs a broker gets a more exact message from config_check_kafka_output. */
    if (url->scheme->id == SCHEME_FILE && !format_has(output->format, FORMAT_FITS_FILES) &&
        !format_has(output->format, FORMAT_NEEDS_BROKER))
        return FAIL_AT(loader->problem, place_of_key(output->named.node, "format"), "files hold IPFIX only");
    return schema_check_applies(loader, collector->node, "weight", output->mode == MODE_BALANCE,
                                "'mode: balance'");
}

bool config_check_delivery(struct loader *loader, size_t index)
{
    const struct config *config = loader->config;
    const struct output_config *output = &config->outputs[index];
    const struct node *node = output->named.node, *queue = node_get(node, "queue");
    for (size_t i = 0; i < output->collectors.count; i++)
        if (!check_collector(loader, output, &output->collectors.items[i]))
            return false;
    if (output->queue.disk && !config->state_dir.path)
        return FAIL_AT(loader->problem, place_of_key(queue, "disk"),
                       "a disk queue needs the top-level key 'state_dir'");
    const struct route *hiding = output->source.transparent ? route_hiding_exporters(config, index) : NULL;
    if (hiding)
        return FAIL_AT(loader->problem, place_of_key(node, "source"),
                       "'transparent' would show the exporters' addresses, which the route %s anonymises",
                       hiding->name);
    bool maps_domains = output->domains == DOMAINS_UNIQUE || output->source.prefix.host_bits;
    return (!queue ||
            schema_check_applies(loader, queue, "drain_rate", output->queue.disk, "a disk queue")) &&
           schema_check_applies(loader, node, "domain_key_file", maps_domains, "'domains: unique'") &&
           schema_check_applies(loader, node, "rotate", has_scheme(output, SCHEME_FILE), "file://") &&
           schema_check_applies(loader, node, "resolve", has_scheme(output, SCHEME_UDP), "udp://");
}
