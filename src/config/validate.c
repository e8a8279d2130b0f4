/* Checks the rules that tie one key to another: ports that conflict, missing or useless credentials, records
 * that would leave unprotected, and forwarding loops. */
#include "config/validate.h"

#include "config/loader.h"
#include "config/schema.h"

#include <strings.h>
#include <sys/stat.h>

/* Chooses how a message names a setting: as a key in a file, or as a flag. */
static const char *spelling(const struct loader *loader, const char *in_file, const char *as_flag)
{
    return loader->from_flags ? as_flag : in_file;
}

static bool fail_without_tls(struct loader *loader, const struct url *url, struct place place)
{
    return FAIL_AT(loader->problem, place, "%s needs %s", url->text,
                   spelling(loader, "'tls', the name of its credentials", "--certificate, --key and --ca"));
}

/* Returns whether the host is 0.0.0.0 or ::. `family_len` is 4 or 16 to accept only one family, or 0. */
static bool is_wildcard(const struct url *url, size_t family_len)
{
    struct ip_address address;
    return ip_parse(url->host, &address) && (!family_len || address.len == family_len) &&
           bytes_all_zero(ip_bytes(&address));
}

static bool same_port(const struct url *a, const struct url *b)
{
    return a->port == b->port && a->scheme->ports == b->scheme->ports && a->scheme->ports != PORTS_NONE;
}

/* Host names are not resolved here, so a name is known to overlap only with the same name. */
static bool addresses_overlap(const struct url *a, const struct url *b)
{
    struct ip_address ours, theirs;
    for (size_t i = 0; i <= a->further_count; i++)
        for (size_t j = 0; j <= b->further_count; j++)
            if (url_address(a, i, &ours) && url_address(b, j, &theirs) && ip_overlaps(&ours, &theirs))
                return true;
    return strcasecmp(a->host, b->host) == 0;
}

/* Fails if an earlier listener has the same port on an overlapping address. It also sets `ipv6_only`. */
static bool check_ports(struct loader *loader, struct listener_config *listener)
{
    const struct config *config = loader->config;
    for (const struct listener_config *other = config->listeners;
         other < config->listeners + config->listener_count; other++) {
        if (other == listener || !same_port(&other->url, &listener->url))
            continue;
        if (other < listener && addresses_overlap(&other->url, &listener->url))
            return FAIL_AT(loader->problem, place_of_key(listener->named.node, "url"),
                           "port %u is already in use by listener %s", listener->url.port, other->named.name);
        listener->ipv6_only |= !strchr(other->url.host, ':');
    }
    return true;
}

static bool check_listener(struct loader *loader, struct listener_config *listener)
{
    const struct node *node = listener->named.node;
    const struct url *url = &listener->url;
    bool secure = url_is(url, SCHEME_SECURE), udp = url->scheme->id == SCHEME_UDP,
         topic = url_is(url, SCHEME_BROKER);
    if (url->scheme->id == SCHEME_FILE)
        return FAIL_AT(loader->problem, place_of_key(node, "url"),
                       "file:// is for outputs; 'weir send' and 'weir dump' read a file by its path");
    if (listener->proxy_protocol && !listener->allow)
        return FAIL_AT(
            loader->problem, place_of_key(node, "proxy_protocol"),
            "'proxy_protocol' needs 'allow', the proxies' addresses, or anybody could claim to be any exporter");
    if (secure && !listener->tls)
        return fail_without_tls(loader, url, place_of_key(node, "url"));
    if (secure && !listener->allow_names.count)
        return FAIL_AT(loader->problem, place_of_key(node, "url"),
                       "%s needs %s: the certificate names that may connect, or 'any'", url->text,
                       spelling(loader, "'allow_names'", "--allow-name"));
    if (!url_is_protected(url, listener->tls) && (listener->tls || listener->allow_names.count))
        return FAIL_AT(loader->problem, place_of_key(node, listener->tls ? "tls" : "allow_names"),
                       "'%s' would do nothing: %s is not protected", listener->tls ? "tls" : "allow_names",
                       url->text);
    if (url_is(url, SCHEME_RELIABLE) && !topic && node_get(node, "template_lifetime"))
        schema_warn(loader, place_of_key(node, "template_lifetime"), "templates never expire over %s://",
                    url->scheme->name);
    return schema_check_applies(loader, node, "handshake_timeout", secure || listener->proxy_protocol,
                                "protected URLs and proxy_protocol") &&
           schema_check_applies(loader, node, "ignore_source_port", udp || !listener->ignore_source_port,
                                "udp://") &&
           schema_check_applies(loader, node, "proxy_protocol",
                                udp || url_is(url, SCHEME_STREAM) || !listener->proxy_protocol,
                                "udp://, tcp:// and tls://") &&
           schema_check_applies(loader, node, "idle_timeout", url->scheme->id == SCHEME_DTLS, "dtls://") &&
           schema_check_applies(loader, node, "sctp", url_is(url, SCHEME_SCTP), "SCTP") &&
           schema_check_applies(loader, node, "kafka", topic, "kafka://") &&
           (topic ? config_check_kafka_listener(loader, listener) : check_ports(loader, listener));
}

/* A summary of the listeners whose records can reach an output. */
struct reaching_listeners {
    bool any, any_but_topics; /* a route leads to the output; one does from a listener other than Kafka */
    const struct listener_config *first_protected;
};

static struct reaching_listeners listeners_reaching(const struct config *config, size_t output)
{
    struct reaching_listeners inputs = {0};
    for (const struct route *route = config->routes; route < config->routes + config->route_count; route++) {
        if (!index_list_has(&route->to, output))
            continue;
        inputs.any = true;
        for (size_t i = 0; i < config->listener_count; i++) {
            if (!route_listens_to(route, i))
                continue;
            inputs.any_but_topics |= !url_is(&config->listeners[i].url, SCHEME_BROKER);
            if (config->listeners[i].tls && !inputs.first_protected)
                inputs.first_protected = &config->listeners[i];
        }
    }
    return inputs;
}

static bool is_localhost(const struct url *url)
{
    return strcasecmp(url->host, "localhost") == 0 || strcmp(url->host, "127.0.0.1") == 0 ||
           strcmp(url->host, "::1") == 0;
}

/* Returns whether the URLs alone show that what is sent to the collector arrives at the listener. */
static bool reaches(const struct url *collector, const struct url *listener)
{
    if (url_is(collector, SCHEME_BROKER))
        return url_equal(collector, listener);
    bool by_name =
        strcasecmp(collector->host, "localhost") == 0 || strcasecmp(listener->host, "localhost") == 0;
    return same_port(collector, listener) &&
           (strcasecmp(collector->host, listener->host) == 0 ||
            (by_name && is_localhost(collector) && is_localhost(listener)) ||
            (is_wildcard(listener, strchr(collector->host, ':') ? 16 : 0) && url_is_loopback(collector)));
}

/* Fails if the collector is one of weir's own listeners, and a route leads from there back to this output. */
static bool check_for_loop(struct loader *loader, size_t output, const struct collector_config *collector)
{
    const struct config *config = loader->config;
    for (size_t i = 0; i < config->listener_count; i++) {
        for (size_t r = 0; reaches(&collector->url, &config->listeners[i].url) && r < config->route_count;
             r++)
            if (route_listens_to(&config->routes[r], i) && index_list_has(&config->routes[r].to, output))
                return FAIL_AT(loader->problem, collector->node->place,
                               "%s is weir's own listener %s, so records would go round for ever",
                               collector->url.text, config->listeners[i].named.name);
    }
    return true;
}

/* `protected_listener` is a listener with credentials whose records reach this output, or NULL. */
static bool check_collector(struct loader *loader, const struct output_config *output,
                            const struct collector_config *collector,
                            const struct listener_config *protected_listener)
{
    const struct url *url = &collector->url;
    struct place place = place_of_key(collector->node, "url");
    bool secure = url_is_protected(url, output->tls);
    if (secure && !output->tls)
        return fail_without_tls(loader, url, place);
    if (!secure && node_get(collector->node, "name"))
        return FAIL_AT(loader->problem, place_of_key(collector->node, "name"),
                       "'name' would do nothing: %s shows no certificate", url->text);
    if (is_wildcard(url, 0))
        return FAIL_AT(loader->problem, place, "%s is no address to send to; for this host, use 127.0.0.1",
                       url->host);
    if (!secure && protected_listener && !output->plaintext && !url_is_loopback(url))
        return FAIL_AT(loader->problem, place,
                       "records from the protected listener %s would leave this host unprotected, to %s; "
                       "%s, or allow it with %s",
                       protected_listener->named.name, url->text,
                       url_is(url, SCHEME_BROKER) ? "give the output 'tls'" : "use tls://",
                       spelling(loader, "'plaintext: true'", "--plaintext"));
    for (const struct collector_config *other = output->collectors.items; other < collector; other++)
        if (url_equal(&other->url, url))
            return FAIL_AT(loader->problem, place, "%s is named twice", url->text);
    return true;
}

static bool check_output(struct loader *loader, size_t index)
{
    struct output_config *output = &loader->config->outputs[index];
    bool any_secure = false, any_sctp = false, any_dtls = false;
    const struct reaching_listeners inputs = listeners_reaching(loader->config, index);
    output->only_from_brokers = inputs.any && !inputs.any_but_topics;
    for (size_t i = 0; i < output->collectors.count; i++) {
        const struct collector_config *collector = &output->collectors.items[i];
        if (!check_collector(loader, output, collector, inputs.first_protected) ||
            !check_for_loop(loader, index, collector))
            return false;
        any_secure |= url_is_protected(&collector->url, output->tls);
        any_sctp |= url_is(&collector->url, SCHEME_SCTP);
        any_dtls |= collector->url.scheme->id == SCHEME_DTLS;
    }
    if (output->tls && !any_secure)
        return FAIL_AT(
            loader->problem, place_of_key(output->named.node, "tls"),
            "'tls' would do nothing: no collector of this output has a protected scheme such as tls://");
    if (!inputs.any && !loader->from_flags)
        schema_warn(loader, output->named.node->place, "no route leads to the output %s", output->named.name);
    return schema_check_applies(loader, output->named.node, "sctp", any_sctp, "SCTP") &&
           schema_check_applies(loader, output->named.node, "rehandshake", any_dtls, "dtls://");
}

static bool is_routed(const struct config *config, size_t listener)
{
    for (size_t i = 0; i < config->route_count; i++)
        if (route_listens_to(&config->routes[i], listener))
            return true;
    return false;
}

static bool tests_exporter_name(const struct expression *expression)
{
    for (; expression; expression = expression->next)
        if (expression->subject == SUBJECT_EXPORTER_NAME || tests_exporter_name(expression->operands))
            return true;
    return false;
}

/* Records that are read from a topic have no exporter_name. Without this warning, a policy that is moved from
 * the weir that writes the topic to one that reads it would change its meaning unnoticed. */
static void warn_of_lost_names(struct loader *loader, const struct route *route, const struct node *node)
{
    const struct listener_config *listeners = loader->config->listeners, *topic = NULL;
    if (!tests_exporter_name(route->match))
        return;
    for (size_t i = 0; i < loader->config->listener_count; i++) {
        if (route_listens_to(route, i) && listener_sees_names(&listeners[i]))
            return;
        if (route_listens_to(route, i) && url_is(&listeners[i].url, SCHEME_BROKER))
            topic = &listeners[i];
    }
    if (topic)
        schema_warn(loader, place_of_key(node, "match"),
                    "records from %s have no exporter_name; test it where they are written to the topic",
                    topic->url.text);
}

bool config_validate(struct loader *loader, const struct node *root)
{
    struct config *config = loader->config;
    struct stat status;
    if (config->state_dir.path && stat(config->state_dir.path, &status) == 0 && !S_ISDIR(status.st_mode))
        return FAIL_AT(loader->problem, config->state_dir.place, "%s is not a folder",
                       config->state_dir.path);
    for (size_t i = 0; i < config->listener_count; i++) {
        const struct named *named = &config->listeners[i].named;
        if (!check_listener(loader, &config->listeners[i]))
            return false;
        if (!is_routed(config, i) && !loader->from_flags)
            schema_warn(loader, named->node->place, "no route takes records from the listener %s",
                        named->name);
    }
    for (size_t i = 0; i < config->route_count; i++)
        warn_of_lost_names(loader, &config->routes[i], node_item(node_get(root, "routes"), i));
    for (size_t i = 0; i < config->output_count; i++)
        if (!config_check_kafka_output(loader, &config->outputs[i]) || !check_output(loader, i) ||
            !config_check_delivery(loader, i) || !config_check_profile(loader, &config->outputs[i]) ||
            !config_check_route_conflicts(loader, i, node_get(root, "routes")))
            return false;
    return true;
}
