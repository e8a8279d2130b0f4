/* Turns the configuration into the settings of outputs and ingests. */
#include "weir/route/settings.h"

#include <assert.h>

struct output_settings output_settings_of(const struct output_config *config, const char *name)
{
    return (struct output_settings){
        .name = name,
        .unique_domains = config->domains == DOMAINS_UNIQUE,
        .exporters_apart = output_keeps_exporters_apart(config),
        .domain_key = config->domain_key,
    };
}

struct ingest_settings ingest_settings_of_listener(const struct listener_config *config, size_t worker_count)
{
    assert(worker_count > 0);
    bool from_broker = url_is(&config->url, SCHEME_BROKER);

    /* The first worker takes all peers of an SCTP listener, so it gets the whole limit. */
    size_t receiving_workers = url_is(&config->url, SCHEME_SCTP) ? 1 : worker_count;
    return (struct ingest_settings){
        .reliable = url_is(&config->url, SCHEME_RELIABLE) && !from_broker,
        .from_broker = from_broker,
        .ignore_source_port = config->ignore_source_port,
        .trust_origin = config->trust_origin,
        .keeps_options = from_broker,
        .exporters = config->exporters,
        .template_lifetime = config->template_lifetime,
        .hold = config->hold,
        .sessions = (config->limits.sessions - 1) / receiving_workers + 1, /* rounded up */
        .sessions_per_source = config->limits.sessions_per_source,
        .templates = config->limits.templates,
    };
}

struct ingest_settings ingest_settings_of_file(const char *path, bool is_one_session)
{
    return (struct ingest_settings){
        .name = path,
        .reliable = is_one_session,
        .template_lifetime = MONO_NEVER,
        .hold = MONO_NEVER,
        .sessions = SIZE_MAX,
        .sessions_per_source = SIZE_MAX,
        .templates = SIZE_MAX,
    };
}
