/* Keeps one worker's output and its collectors' connections in step with the configuration, and divides the
 * queue's quotas among the workers. */
#include "daemon/worker/worker_output.h"

#include "daemon/common/shared_state.h"
#include "daemon/worker/collector_connection.h"
#include "weir/route/settings.h"

#include <assert.h>
#include <stdlib.h>

/* The fewest bytes that a worker gets, however many workers divide a quota. */
enum { MEMORY_MIN = 16 << 10, DISK_MIN = 1000000 };

/* Returns one worker's equal part of `total`. That is at least `least`, unless the total itself is
 * smaller. */
static uint64_t part_of(uint64_t total, uint64_t least, const struct worker_env *env)
{
    return size_max(total / env->count, size_min(total, least));
}

/* Fills in the settings of the output and its disk queue. They must not point into `config`, which a reload
 * frees. */
static void apply_settings(struct worker_output *worker_output, const struct loaded_config *loaded,
                           const struct output_config *config)
{
    bool needs_names = format_has(config->format, FORMAT_NAMES_ELEMENTS);
    struct loaded_config *dictionary_owner = needs_names ? loaded_config_ref(loaded) : NULL;
    loaded_config_unref(worker_output->dictionary_owner);
    worker_output->dictionary_owner = dictionary_owner;

    struct output_settings settings = output_settings_of(config, worker_output->settings.name);
    settings.exporters_apart = worker_output->settings.exporters_apart; /* fixed, whatever the collectors */
    if (settings.domain_key) /* the output may outlive this configuration */
        settings.domain_key = worker_output->domain_key;
    settings.balance = config->mode == MODE_BALANCE;
    settings.names = needs_names ? &loaded->config->dictionary : NULL;
    settings.exporters = needs_names ? &loaded->config->exporters : NULL;
    settings.backpressure = config->only_from_brokers;
    settings.source.source_numbers = worker_output->shared->sources;
    settings.template_ids = worker_output->shared->template_ids;
    settings.rate_marks = shared_state_rate_marks(worker_output->env->shared_state);
    settings.name_hash = hash_bytes(worker_output->name, strlen(worker_output->name), 0);
    settings.replay = config->replay;
    settings.retry_first = config->retry.first;
    settings.retry_max = config->retry.max;
    settings.timeout = config->timeout;
    settings.failback = config->failback;
    settings.queue_memory = part_of(config->queue.memory, MEMORY_MIN, worker_output->env);
    worker_output->settings = settings;

    worker_output->spool.quota = part_of(config->queue.disk, DISK_MIN, worker_output->env);
    worker_output->spool.drain_rate = part_of(config->queue.drain_rate, 1, worker_output->env);
    worker_output->quota = (struct queue_bytes){config->queue.memory, config->queue.disk};
    free(worker_output->tls_name);
    worker_output->tls_name = config->tls ? strdup(config->tls->named.name) : NULL;
}

/* Frees the retired connections that have closed or, with `by_force`, all of them. Their counts go to
 * `past`. */
static void free_retired_connections(struct worker_output *worker_output, bool by_force)
{
    struct collector_report report = {.since = worker_output->env->now.mono};
    for (struct link *link; (link = output_reap(worker_output->output, by_force, &report.counters));) {
        struct collector_connection *connection = link->owner;
        queue_status_add_collector(&worker_output->past, connection->url.text, report, true);
        collector_connection_free(connection);
    }
}

static struct collector_connection *find_connection(const struct list *connections,
                                                    const struct link_settings *settings)
{
    LIST_EACH (connection, connections, struct collector_connection, node)
        if (!connection->retired && collector_connection_fits(connection, settings))
            return connection;
    return NULL;
}

/* Keeps the connections that still fit `config`, creates those that are missing, and retires the rest. Fills
 * `collectors` for output_new or output_update. */
static void arrange_connections(struct worker_output *worker_output, const struct loaded_config *loaded,
                                const struct output_config *config, struct collector_settings *collectors)
{
    assert(config->collectors.count <= COLLECTORS_MAX);
    struct collector_connection *wanted[COLLECTORS_MAX];
    size_t count = config->collectors.count, retired = 0;
    for (size_t i = 0; i < count; i++) {
        const struct collector_config *collector = &config->collectors.items[i];
        struct link_settings settings = loaded_config_link_settings(loaded, config, i);
        struct collector_connection *connection = find_connection(&worker_output->connections, &settings);
        connection = connection
                         ? connection
                         : collector_connection_new(worker_output->env, &worker_output->output, settings);
        collector_connection_update(connection, &settings, collector->health);
        list_remove(&connection->node);
        wanted[i] = connection;
        collectors[i] =
            (struct collector_settings){connection->url.text, url_is(&connection->url, SCHEME_RELIABLE),
                                        collector->health, connection->link, collector->weight};
    }
    LIST_EACH (connection, &worker_output->connections, struct collector_connection, node) {
        connection->retired = true;
        collector_connection_update(connection,
                                    &(struct link_settings){.credentials = connection->credentials}, NULL);
        output_retire(worker_output->output, connection->link);
        retired++;
    }
    if (count + retired > COLLECTORS_MAX)
        free_retired_connections(worker_output, true);
    while (count--)
        list_prepend(&worker_output->connections, &wanted[count]->node);
}

struct worker_output *worker_output_new(struct worker_env *env, const struct loaded_config *loaded,
                                        const struct output_config *config, size_t folder_index)
{
    struct worker_output *worker_output = malloc(sizeof *worker_output);
    if (!worker_output)
        out_of_memory();
    *worker_output = (struct worker_output){.folder_index = folder_index,
                                            .leave_by = MONO_NEVER,
                                            .env = env,
                                            .shared = shared_output_acquire(env->shared_state, config),
                                            .fixed_settings = *config,
                                            .spool.disk = env->disk};
    worker_output->name = arena_copy(&worker_output->arena, config->named.name);
    worker_output->own_collector = arena_copy(&worker_output->arena, output_own_collector(config));
    struct buffer name = {0};
    buffer_printf(&name, "output %s", worker_output->name);
    if (worker_output->own_collector)
        buffer_printf(&name, ", queue %s", worker_output->own_collector);
    if (env->count > 1)
        buffer_printf(&name, ", worker %zu", folder_index);
    worker_output->settings.name = arena_adopt(&worker_output->arena, &name);
    if (config->domain_key)
        memcpy(worker_output->domain_key, config->domain_key, sizeof worker_output->domain_key);
    worker_output->settings.exporters_apart = output_keeps_exporters_apart(config);
    apply_settings(worker_output, loaded, config);

    struct collector_settings collectors[COLLECTORS_MAX];
    list_init(&worker_output->connections);
    arrange_connections(worker_output, loaded, config, collectors);
    if (!(worker_output->output = output_new(&worker_output->settings, collectors, config->collectors.count,
                                             shared_state_domains(env->shared_state))))
        out_of_memory();
    struct problem problem;
    if (config->queue.disk) {
        worker_output->spool.folder =
            arena_copy(&worker_output->arena, state_dir_queue(env->state, config, folder_index).text);
        if (!output_open_spool(worker_output->output, &worker_output->spool, env->now, &problem))
            log_error("%s; it goes on without a disk queue", problem.text);
    }

    /* Allow the whole disk quota at first. Records that were found on disk must not be dropped before the
     * workers have divided the quota. */
    output_allow(worker_output->output,
                 (struct queue_bytes){worker_output->settings.queue_memory, worker_output->quota.disk});
    return worker_output;
}

/* Tells the other workers how much this queue uses. It adds the difference, because a leaving output may use
 * the same entry. */
static void publish_usage(struct worker_output *worker_output, struct queue_bytes used)
{
    worker_output->shared->used[worker_output->env->index].memory +=
        used.memory - worker_output->published.memory;
    worker_output->shared->used[worker_output->env->index].disk += used.disk - worker_output->published.disk;
    worker_output->published = used;
}

void worker_output_free(struct worker_output *worker_output)
{
    output_free(worker_output->output);
    LIST_EACH (connection, &worker_output->connections, struct collector_connection, node)
        collector_connection_free(connection);
    publish_usage(worker_output, (struct queue_bytes){0});
    shared_output_release(worker_output->shared);
    list_remove(&worker_output->node);
    buffer_free(&worker_output->past.collectors);
    loaded_config_unref(worker_output->dictionary_owner);
    free(worker_output->tls_name);
    arena_free(&worker_output->arena);
    free(worker_output);
}

bool worker_output_has_name_of(const struct worker_output *worker_output, const struct output_config *config)
{
    return strcmp(worker_output->name, config->named.name) == 0 &&
           text_equal(worker_output->own_collector, output_own_collector(config));
}

const char *worker_output_changed_fixed_setting(const struct worker_output *worker_output,
                                                const struct output_config *config)
{
    const struct output_config *own = &worker_output->fixed_settings;
    if (!own->queue.disk != !config->queue.disk)
        return "queue";
    if (own->domains != config->domains)
        return "domains";
    if (own->format != config->format)
        return "format";
    /* A collector that has not been sent the options templates needs a new session. */
    if (profile_has(own->profile, PROFILE_ONE_SET) != profile_has(config->profile, PROFILE_ONE_SET))
        return "profile";
    if (own->events_as_netflow9 && !output_is_all_udp(config))
        return "collectors";
    if (worker_output->settings.exporters_apart != output_keeps_exporters_apart(config))
        return "collectors";
    if (!own->domain_key != !config->domain_key ||
        (config->domain_key &&
         memcmp(worker_output->domain_key, config->domain_key, sizeof worker_output->domain_key) != 0))
        return "domain_key_file";
    bool by_exporter = source_is_per_exporter(&own->source) || source_is_per_exporter(&config->source);
    bool same_source = own->source.transparent == config->source.transparent &&
                       memcmp(&own->source.prefix, &config->source.prefix, sizeof own->source.prefix) == 0;
    return by_exporter && !same_source ? "source" : NULL;
}

/* Returns whether the queued records can go to `url`, a collector of the output `config`. */
static bool can_send_to(const struct worker_output *worker_output, const struct output_config *config,
                        const struct url *url)
{
    const struct output_settings *own = &worker_output->settings;
    bool needs_broker = format_has(own->format, FORMAT_NEEDS_BROKER) || own->exporters_apart;
    if (url_is(url, SCHEME_BROKER)) {
        /* A message's key names one exporter, so no key fits a domain that several exporters share. */
        if (!needs_broker && !own->unique_domains)
            return false;
        /* A topic must not mix JSON with IPFIX or NetFlow v9. */
        if (format_has(own->format, FORMAT_NEEDS_BROKER) != format_has(config->format, FORMAT_NEEDS_BROKER))
            return false;
    } else if (needs_broker) {
        return false;
    }
    if (url->scheme->id == SCHEME_FILE && !format_has(own->format, FORMAT_FITS_FILES))
        return false;
    const struct output_config *fixed = &worker_output->fixed_settings;
    return !(source_is_per_exporter(&fixed->source) || fixed->events_as_netflow9) ||
           url->scheme->id == SCHEME_UDP;
}

bool worker_output_can_follow(const struct worker_output *worker_output, const struct output_config *config)
{
    for (size_t i = 0; i < config->collectors.count; i++)
        if (!can_send_to(worker_output, config, &config->collectors.items[i].url))
            return false;
    return true;
}

void worker_output_update(struct worker_output *worker_output, const struct loaded_config *loaded,
                          const struct output_config *config)
{
    struct collector_settings collectors[COLLECTORS_MAX];

    /* Take the new settings, but keep the fixed ones. They differ only for a leaving output. */
    struct output_config merged = *config;
    merged.domains = worker_output->fixed_settings.domains;
    merged.format = worker_output->fixed_settings.format;
    if (worker_output_changed_fixed_setting(worker_output, config)) {
        merged.profile = worker_output->settings.profile;
        merged.events_as_netflow9 = worker_output->settings.events_as_netflow9;
    }
    /* Templates in NetFlow v9 outlast the profile that made them. */
    worker_output->fixed_settings.events_as_netflow9 |= merged.events_as_netflow9;
    merged.domain_key = worker_output->settings.domain_key;
    if (source_is_per_exporter(&worker_output->fixed_settings.source) ||
        source_is_per_exporter(&config->source))
        merged.source = worker_output->fixed_settings.source;
    if (!worker_output->quota.disk || !config->queue.disk)
        merged.queue.disk = worker_output->quota.disk;
    worker_output->fixed_settings.source = merged.source;

    worker_output_tick(worker_output);
    apply_settings(worker_output, loaded, &merged);
    arrange_connections(worker_output, loaded, &merged, collectors);
    output_update(worker_output->output, collectors, merged.collectors.count, &worker_output->spool);
    output_resume(worker_output->output);
    worker_output->leave_by = MONO_NEVER;
    worker_output_update_limits(worker_output);
}

void worker_output_start_leaving(struct worker_output *worker_output, const struct loaded_config *loaded)
{
    const struct config *config = loaded->config;
    for (size_t i = 0; i < config->tls_count; i++)
        LIST_EACH (connection, &worker_output->connections, struct collector_connection, node)
            if (connection->credentials && text_equal(config->tls[i].named.name, worker_output->tls_name))
                collector_connection_update(
                    connection,
                    &(struct link_settings){&connection->url, .credentials = loaded->credentials[i]},
                    connection->health ? &connection->health_url : NULL);
    if (worker_output->leave_by != MONO_NEVER)
        return;
    worker_output->leave_by = worker_output->env->now.mono + config->shutdown_timeout;
    output_hurry(worker_output->output, worker_output->env->now, config->shutdown_timeout);
}

void worker_output_tick(struct worker_output *worker_output)
{
    output_tick(worker_output->output, worker_output->env->now);
    free_retired_connections(worker_output, false);
}

/* Small changes are not published, so that the workers seldom write to memory that they share. */
static bool is_worth_publishing(uint64_t used, uint64_t published, uint64_t quota)
{
    return (used > published ? used - published : published - used) > quota / 256 || (!used && published);
}

/* Returns how many bytes this worker may use, when it uses `used` and the other workers use `others`. The
 * free space is divided evenly, so the limits add up to the quota. A worker may always use its equal `part`.
 * So when nothing is free, the workers above their part must shrink. */
static uint64_t limit_of(uint64_t used, uint64_t others, uint64_t quota, uint64_t part, size_t workers)
{
    uint64_t room = quota - size_min(others, quota);
    return size_max(part, used < room ? used + (room - used) / size_max(workers, 1) : room);
}

void worker_output_update_limits(struct worker_output *worker_output)
{
    size_t workers = worker_output->env->count;
    struct queue_bytes used = output_usage(worker_output->output), all = {0}, quota = worker_output->quota;
    if (is_worth_publishing(used.memory, worker_output->published.memory, quota.memory) ||
        is_worth_publishing(used.disk, worker_output->published.disk, quota.disk))
        publish_usage(worker_output, used);
    for (size_t i = 0; i < workers; i++)
        all = (struct queue_bytes){all.memory + worker_output->shared->used[i].memory,
                                   all.disk + worker_output->shared->used[i].disk};
    output_allow(worker_output->output,
                 (struct queue_bytes){limit_of(used.memory, all.memory - worker_output->published.memory,
                                               quota.memory, worker_output->settings.queue_memory, workers),
                                      limit_of(used.disk, all.disk - worker_output->published.disk,
                                               quota.disk, worker_output->spool.quota, workers)});
}

/* Adds either the connections that show as removed, or the others. */
static bool add_connections(struct worker_output *worker_output, struct queue_status *status, bool current,
                            bool removed)
{
    bool ok = true;
    LIST_EACH (connection, &worker_output->connections, struct collector_connection, node)
        if ((connection->retired || !current) == removed)
            ok &= queue_status_add_collector(status, connection->url.text,
                                             output_collector_report(worker_output->output, connection->link),
                                             removed);
    return ok;
}

/* Removed collectors are added in the order of their removal, so that each keeps its place in the status. */
bool worker_output_add_status(struct worker_output *worker_output, struct queue_status *status, bool current)
{
    struct output_report report = output_report(worker_output->output, worker_output->env->now);
    /* A leaving output without queued flows must not make its replacement look unhealthy. */
    if (!current && !output_counters(worker_output->output)->queued[KIND_FLOW])
        report.state = OUTPUT_DELIVERING;
    queue_status_add_report(status, &report);
    counters_add(&status->counters, output_counters(worker_output->output), sizeof status->counters);
    counters_add(&status->counters, &worker_output->past.counters, sizeof status->counters);
    bool ok = add_connections(worker_output, status, current, false);
    BUFFER_EACH (each, &worker_output->past.collectors, const struct collector_status)
        ok &= queue_status_add_collector(status, each->url, each->report, true);
    return add_connections(worker_output, status, current, true) && ok;
}
