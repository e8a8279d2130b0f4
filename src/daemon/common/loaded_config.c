/* Loads a configuration with its credentials, and derives the settings of links from it. */
#include "weir/daemon/common/loaded_config.h"

#include "weir/transport/tls/credentials.h"
#include "weir/transport/transport.h"

#include <stdlib.h>

/* Returns the setting that names a file; `file` is an enum credential_file. */
static const struct path_setting *setting_of(const struct tls_config *tls, size_t file)
{
    const struct path_setting *settings[CREDENTIAL_FILE_COUNT] = {
        [CREDENTIAL_CERTIFICATE] = &tls->certificate,
        [CREDENTIAL_KEY] = &tls->key,
        [CREDENTIAL_CA] = &tls->ca,
        [CREDENTIAL_CRL] = &tls->crl,
        [CREDENTIAL_PASSPHRASE] = &tls->passphrase_file};
    return settings[file];
}

/* On failure, the problem starts with the place of the setting whose file is at fault. */
static struct credentials *load_credentials(const struct tls_config *tls, struct problem *problem)
{
    const char *paths[CREDENTIAL_FILE_COUNT];
    for (size_t file = 0; file < CREDENTIAL_FILE_COUNT; file++)
        paths[file] = setting_of(tls, file)->path;
    struct credentials *credentials = credentials_load(paths, problem);
    if (!credentials)
        place_prefix(problem, setting_of(tls, problem->offset)->place);
    return credentials;
}

/* Appends the warnings about the files of the tls entry `index`. */
static void collect_warnings(struct loaded_config *loaded, size_t index)
{
    for (size_t file = 0; file < CREDENTIAL_FILE_COUNT; file++) {
        struct problem warning = loaded->credentials[index]->warnings[file];
        if (!warning.text[0])
            continue;
        problem_prefix(&warning, "warning: ");
        place_prefix(&warning, setting_of(&loaded->config->tls[index], file)->place);
        buffer_put(&loaded->warnings, warning.text, strlen(warning.text) + 1);
    }
}

/* Checks the settings of a broker's client; other URLs always pass. `entry` is the YAML node of the listener
 * or output. An error points at the property at fault, or else at the map of properties, or else at the
 * URL. */
static bool check_broker(const struct broker_settings *settings, const struct node *entry,
                         const struct node *url, struct problem *problem)
{
    const struct node *map = node_get(entry, "kafka");
    if (!url_is(settings->url, SCHEME_BROKER) || broker_check(settings, problem))
        return true;
    place_prefix(problem, problem->offset ? map->items[2 * (problem->offset - 1)]->place
                          : map           ? map->place
                                          : url->place);
    return false;
}

static bool check_brokers(const struct loaded_config *loaded, struct problem *problem)
{
    const struct config *config = loaded->config;
    for (const struct listener_config *each = config->listeners;
         each < config->listeners + config->listener_count; each++) {
        const struct broker_settings settings = {
            &each->url, .consumes = true, .properties = each->kafka,
            .credentials = loaded_config_credentials(loaded, each->tls, &each->url)};
        if (!check_broker(&settings, each->named.node, node_get(each->named.node, "url"), problem))
            return false;
    }
    for (const struct output_config *each = config->outputs; each < config->outputs + config->output_count;
         each++) {
        for (size_t i = 0; i < each->collectors.count; i++) {
            struct link_settings link = loaded_config_link_settings(loaded, each, i);
            const struct broker_settings settings = {link.url, .properties = link.properties,
                                                     .credentials = link.credentials};
            if (!check_broker(&settings, each->named.node, each->collectors.items[i].node, problem))
                return false;
        }
    }
    return true;
}

static void loaded_config_free(struct loaded_config *loaded)
{
    for (size_t i = 0; i < loaded->config->tls_count; i++)
        credentials_unref(loaded->credentials[i]);
    config_free(loaded->config);
    buffer_free(&loaded->warnings);
    free(loaded);
}

struct loaded_config *loaded_config_read(struct config_source source, struct problem *problem)
{
    struct config *config =
        source.path ? config_load(source.path, problem) : config_from_flags(source.flags, problem);
    if (!config)
        return NULL;
    struct loaded_config *loaded =
        calloc(1, sizeof *loaded + config->tls_count * sizeof(struct credentials *));
    if (!loaded)
        out_of_memory();
    loaded->references = 1;
    loaded->config = config;
    if (config->warnings.len)
        buffer_put(&loaded->warnings, config->warnings.data, config->warnings.len);
    for (size_t i = 0; i < config->tls_count; i++) {
        if (!(loaded->credentials[i] = load_credentials(&config->tls[i], problem))) {
            loaded_config_free(loaded);
            return NULL;
        }
        collect_warnings(loaded, i);
    }
    if (check_brokers(loaded, problem))
        return loaded;
    loaded_config_free(loaded);
    return NULL;
}

struct loaded_config *loaded_config_ref(const struct loaded_config *loaded)
{
    struct loaded_config *counted = (struct loaded_config *)loaded;
    counted->references++;
    return counted;
}

void loaded_config_unref(struct loaded_config *loaded)
{
    if (loaded && --loaded->references == 0)
        loaded_config_free(loaded);
}

const struct credentials *loaded_config_credentials(const struct loaded_config *loaded,
                                                    const struct tls_config *tls, const struct url *url)
{
    return url_is_protected(url, tls) ? loaded->credentials[tls - loaded->config->tls] : NULL;
}

struct link_settings loaded_config_link_settings(const struct loaded_config *loaded,
                                                 const struct output_config *output, size_t collector)
{
    const struct collector_config *config = &output->collectors.items[collector];
    return (struct link_settings){
        .url = &config->url,
        .credentials = loaded_config_credentials(loaded, output->tls, &config->url),
        .name = config->name,
        .sctp = &output->sctp,
        .rehandshake = output->rehandshake,
        .timeout = output->timeout,
        .resolve = output->resolve,
        .source =
            output->source.prefix.host_bits ? (struct ip_address){.len = 0} : output->source.prefix.address,
        .source_by_message = source_is_per_exporter(&output->source),
        .rotate = {output->rotate.interval, output->rotate.size},
        .properties = output->kafka,
    };
}

bool loaded_config_prepare_links(const struct loaded_config *loaded, bool *needs_raw, struct problem *problem)
{
    const struct config *config = loaded->config;
    for (const struct output_config *output = config->outputs;
         output < config->outputs + config->output_count; output++) {
        struct problem who;
        problem_set(&who, "output %s", output->named.name);
        for (size_t i = 0; i < output->collectors.count; i++)
            if (!link_prepare(&output->collectors.items[i].url, who.text, needs_raw, problem))
                return false;
        if (source_is_per_exporter(&output->source) &&
            !link_prepare_source(output->source.prefix, who.text, needs_raw, problem))
            return false;
    }
    return true;
}

const struct collector_config *config_find_single_loop_collector(const struct config *config)
{
    for (size_t i = 0; i < config->output_count; i++)
        for (size_t j = 0; j < config->outputs[i].collectors.count; j++)
            if (link_needs_one_loop(&config->outputs[i].collectors.items[j].url))
                return &config->outputs[i].collectors.items[j];
    return NULL;
}
