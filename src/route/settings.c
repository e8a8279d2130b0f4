/* Turns the configuration into the settings of outputs and ingests. */
#include "weir/route/settings.h"

#include <assert.h>

/* Open vSwitch repeats all its templates in each of its domains, so the default limit is not on the session.
 * The memory limit of the address bounds the sum. */
enum { TEMPLATES_PER_DOMAIN = 4096 };

struct output_settings output_settings_of(const struct output_config *config, const char *name)
{
    return (struct output_settings){
        .name = name,
        .profile = config->profile,
        .unique_domains = config->domains == DOMAINS_UNIQUE,
        .exporters_apart = output_keeps_exporters_apart(config),
        .domain_key = config->domain_key,
        .format = config->format,
        .events_as_netflow9 = config->events_as_netflow9,
        .source.kind = config->source.prefix.host_bits ? SOURCE_PREFIX
                       : config->source.transparent    ? SOURCE_EXPORTERS
                                                       : SOURCE_ONE,
        .source.prefix = config->source.prefix.address,
        .max_message = config->max_message,
        .refresh_interval = config->template_refresh.interval,
        .refresh_messages = config->template_refresh.messages,
        .refresh_reliable = config->template_refresh_given,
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
        .templates = config->limits.templates ? config->limits.templates : SIZE_MAX,
        .templates_per_domain = config->limits.templates ? 0 : TEMPLATES_PER_DOMAIN,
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
