#include "weir/daemon/worker/worker_output.h"

#include "daemon/worker/collector_connection.h"

#include <stdlib.h>

/* The least that a worker gets, however many share a quota. */
enum { MEMORY_MIN = 16 << 10, DISK_MIN = 1000000 };

static uint64_t part_of(uint64_t total, uint64_t least, const struct workplace *place)
{
    return size_max(total / place->count, size_min(total, least));
}

static void take_settings(struct outlet *outlet, const struct setup *setup,
                          const struct output_config *config)
{
    struct registry *places = outlet->share->sources;
    bool json = config->format == FORMAT_JSON;
    struct setup *names = json ? setup_ref(setup) : NULL;
    setup_unref(outlet->names);
    outlet->names = names;
    outlet->settings = (struct output_settings){
        .name = outlet->settings.name,
        .unique_domains = config->domains == DOMAINS_UNIQUE,
        .balance = config->mode == MODE_BALANCE,
        .netflow9 = config->format == FORMAT_NETFLOW9,
        .exporters_apart = outlet->settings.exporters_apart,
        .json = json,
        .names = json ? &setup->config->dictionary : NULL,
        .patient = config->fed_by_topics,
        .domain_key = config->domain_key ? outlet->domain_key : NULL,
        .source = {places                       ? SOURCE_PREFIX
                   : config->source.transparent ? SOURCE_EXPORTERS
                                                : SOURCE_ONE,
                   config->source.prefix.address, places},
        .template_ids = outlet->share->template_ids,
        .replay = config->replay,
        .retry_first = config->retry.first,
        .retry_max = config->retry.max,
        .timeout = config->timeout,
        .failback = config->failback,
        .queue_memory = part_of(config->queue.memory, MEMORY_MIN, outlet->place),
        .max_message = config->max_message,
        .refresh_interval = config->template_refresh.interval,
        .refresh_messages = config->template_refresh.messages,
        .refresh_reliable = config->template_refresh_given,
    };
    outlet->spool.quota = part_of(config->queue.disk, DISK_MIN, outlet->place);
    outlet->spool.drain_rate = part_of(config->queue.drain_rate, 1, outlet->place);
    outlet->quota = (struct queue_bytes){config->queue.memory, config->queue.disk};
    free(outlet->tls_name);
    outlet->tls_name = config->tls ? strdup(config->tls->named.name) : NULL;
}

static void reap(struct outlet *outlet, bool by_force)
{
    struct collector_report report = {.since = outlet->place->now.mono};
    for (struct link *link; (link = output_reap(outlet->output, by_force, &report.counters));) {
        struct post *post = link->owner;
        queue_status_add_collector(&outlet->past, post->url.text, report, true);
        post_free(post);
    }
}

static struct post *find_post(const struct list *posts, const struct link_settings *settings)
{
    LIST_EACH (post, posts, struct post, node)
        if (!post->retired && post_fits(post, settings))
            return post;
    return NULL;
}

/* Keeps the posts that still fit, makes those that are missing, and retires the rest. */
static void arrange_posts(struct outlet *outlet, const struct setup *setup,
                          const struct output_config *config, struct collector_settings *collectors)
{
    struct post *wanted[COLLECTORS_MAX];
    size_t count = config->collectors.count, retired = 0;
    for (size_t i = 0; i < count; i++) {
        const struct collector_config *collector = &config->collectors.items[i];
        struct link_settings settings = setup_link(setup, config, i);
        struct post *post = find_post(&outlet->posts, &settings);
        post = post ? post : post_new(outlet->place, &outlet->output, settings);
        post_update(post, &settings, collector->health);
        list_remove(&post->node);
        wanted[i] = post;
        collectors[i] = (struct collector_settings){post->url.text, url_is(&post->url, SCHEME_RELIABLE),
                                                    collector->health, post->link, collector->weight};
    }
    LIST_EACH (post, &outlet->posts, struct post, node) {
        post->retired = true;
        post_update(post, &(struct link_settings){.credentials = post->credentials}, NULL);
        output_retire(outlet->output, post->link);
        retired++;
    }
    if (count + retired > COLLECTORS_MAX)
        reap(outlet, true);
    while (count--)
        list_prepend(&outlet->posts, &wanted[count]->node);
}

struct outlet *outlet_new(struct workplace *place, const struct setup *setup,
                          const struct output_config *config, size_t folder)
{
    struct outlet *outlet = malloc(sizeof *outlet);
    if (!outlet)
        out_of_memory();
    *outlet = (struct outlet){.folder = folder,
                              .leave_by = MONO_NEVER,
                              .place = place,
                              .share = commons_acquire(place->commons, config),
                              .shape = *config,
                              .spool.disk = place->disk};
    outlet->name = arena_copy(&outlet->arena, config->named.name);
    outlet->own_collector = arena_copy(&outlet->arena, output_own_collector(config));
    struct buffer name = {0};
    buffer_printf(&name, "output %s", outlet->name);
    if (outlet->own_collector)
        buffer_printf(&name, ", queue %s", outlet->own_collector);
    if (place->count > 1)
        buffer_printf(&name, ", worker %zu", folder);
    outlet->settings.name = arena_adopt(&outlet->arena, &name);
    if (config->domain_key)
        memcpy(outlet->domain_key, config->domain_key, sizeof outlet->domain_key);
    outlet->settings.exporters_apart = output_keeps_exporters_apart(config);
    take_settings(outlet, setup, config);

    struct collector_settings collectors[COLLECTORS_MAX];
    list_init(&outlet->posts);
    arrange_posts(outlet, setup, config, collectors);
    if (!(outlet->output = output_new(&outlet->settings, collectors, config->collectors.count,
                                      commons_domains(place->commons))))
        out_of_memory();
    struct problem problem;
    if (config->queue.disk) {
        outlet->spool.folder = arena_copy(&outlet->arena, state_dir_queue(place->state, config, folder).text);
        if (!output_open_spool(outlet->output, &outlet->spool, place->now, &problem))
            log_error("%s; it goes on without a disk queue", problem.text);
    }

    /* What is found on disk must not be shed before the workers have shared the quota out. */
    output_allow(outlet->output, (struct queue_bytes){outlet->settings.queue_memory, outlet->quota.disk});
    return outlet;
}

static void publish(struct outlet *outlet, struct queue_bytes used)
{
    outlet->share->used[outlet->place->index].memory += used.memory - outlet->published.memory;
    outlet->share->used[outlet->place->index].disk += used.disk - outlet->published.disk;
    outlet->published = used;
}

void outlet_free(struct outlet *outlet)
{
    output_free(outlet->output);
    LIST_EACH (post, &outlet->posts, struct post, node)
        post_free(post);
    publish(outlet, (struct queue_bytes){0});
    share_release(outlet->share);
    list_remove(&outlet->node);
    buffer_free(&outlet->past.collectors);
    setup_unref(outlet->names);
    free(outlet->tls_name);
    arena_free(&outlet->arena);
    free(outlet);
}

bool outlet_is(const struct outlet *outlet, const struct output_config *config)
{
    return strcmp(outlet->name, config->named.name) == 0 &&
           text_equal(outlet->own_collector, output_own_collector(config));
}

const char *outlet_shape_difference(const struct outlet *outlet, const struct output_config *config)
{
    const struct output_config *own = &outlet->shape;
    if (!own->queue.disk != !config->queue.disk)
        return "queue";
    if (own->domains != config->domains)
        return "domains";
    if (own->format != config->format)
        return "format";
    if (outlet->settings.exporters_apart != output_keeps_exporters_apart(config))
        return "collectors";
    if (!own->domain_key != !config->domain_key ||
        (config->domain_key &&
         memcmp(outlet->domain_key, config->domain_key, sizeof outlet->domain_key) != 0))
        return "domain_key_file";
    bool by_exporter = source_is_per_exporter(&own->source) || source_is_per_exporter(&config->source);
    bool same_source = own->source.transparent == config->source.transparent &&
                       memcmp(&own->source.prefix, &config->source.prefix, sizeof own->source.prefix) == 0;
    return by_exporter && !same_source ? "source" : NULL;
}

bool outlet_can_follow(const struct outlet *outlet, const struct output_config *config)
{
    for (size_t i = 0; i < config->collectors.count; i++) {
        enum scheme_id scheme = config->collectors.items[i].url.scheme->id;
        bool needs_topic = outlet->settings.json || outlet->settings.exporters_apart;
        /* Where exporters have come to share a domain, no key fits their records. */
        if ((scheme == SCHEME_KAFKA ? !needs_topic && !outlet->settings.unique_domains : needs_topic) ||
            (scheme == SCHEME_KAFKA && outlet->settings.json != (config->format == FORMAT_JSON)) ||
            (outlet->settings.netflow9 && scheme == SCHEME_FILE) ||
            (source_is_per_exporter(&outlet->shape.source) && scheme != SCHEME_UDP))
            return false;
    }
    return true;
}

void outlet_update(struct outlet *outlet, const struct setup *setup, const struct output_config *config)
{
    struct collector_settings collectors[COLLECTORS_MAX];
    struct output_config merged = *config;
    merged.domains = outlet->shape.domains;
    merged.format = outlet->shape.format;
    merged.domain_key = outlet->settings.domain_key;
    if (source_is_per_exporter(&outlet->shape.source) || source_is_per_exporter(&config->source))
        merged.source = outlet->shape.source;
    if (!outlet->quota.disk || !config->queue.disk)
        merged.queue.disk = outlet->quota.disk;
    outlet->shape.source = merged.source;
    outlet_tick(outlet);
    take_settings(outlet, setup, &merged);
    arrange_posts(outlet, setup, &merged, collectors);
    output_update(outlet->output, collectors, merged.collectors.count, &outlet->spool);
    output_resume(outlet->output);
    outlet->leave_by = MONO_NEVER;
    outlet_balance(outlet);
}

void outlet_wind_up(struct outlet *outlet, const struct setup *setup)
{
    const struct config *config = setup->config;
    for (size_t i = 0; i < config->tls_count; i++)
        LIST_EACH (post, &outlet->posts, struct post, node)
            if (post->credentials && text_equal(config->tls[i].named.name, outlet->tls_name))
                post_update(post, &(struct link_settings){&post->url, .credentials = setup->credentials[i]},
                            post->health ? &post->health_url : NULL);
    if (outlet->leave_by != MONO_NEVER)
        return;
    outlet->leave_by = outlet->place->now.mono + config->shutdown_timeout;
    output_hurry(outlet->output, outlet->place->now, config->shutdown_timeout);
}

void outlet_tick(struct outlet *outlet)
{
    output_tick(outlet->output, outlet->place->now);
    reap(outlet, false);
}

static bool has_moved(uint64_t used, uint64_t published, uint64_t quota)
{
    return (used > published ? used - published : published - used) > quota / 256 || (!used && published);
}

/* What is free is split evenly, so the limits add up to the quota. When none is, those above their part give
 * way. */
static uint64_t limit_of(uint64_t used, uint64_t others, uint64_t quota, uint64_t part, size_t workers)
{
    uint64_t room = quota - size_min(others, quota);
    return size_max(part, used < room ? used + (room - used) / size_max(workers, 1) : room);
}

void outlet_balance(struct outlet *outlet)
{
    size_t workers = outlet->place->count;
    struct queue_bytes used = output_usage(outlet->output), all = {0}, quota = outlet->quota;
    if (has_moved(used.memory, outlet->published.memory, quota.memory) ||
        has_moved(used.disk, outlet->published.disk, quota.disk))
        publish(outlet, used);
    for (size_t i = 0; i < workers; i++)
        all = (struct queue_bytes){all.memory + outlet->share->used[i].memory,
                                   all.disk + outlet->share->used[i].disk};
    output_allow(outlet->output,
                 (struct queue_bytes){limit_of(used.memory, all.memory - outlet->published.memory,
                                               quota.memory, outlet->settings.queue_memory, workers),
                                      limit_of(used.disk, all.disk - outlet->published.disk, quota.disk,
                                               outlet->spool.quota, workers)});
}

static bool add_posts(struct outlet *outlet, struct queue_status *status, bool current, bool removed)
{
    bool ok = true;
    LIST_EACH (post, &outlet->posts, struct post, node)
        if ((post->retired || !current) == removed)
            ok &= queue_status_add_collector(status, post->url.text,
                                             output_collector_report(outlet->output, post->link), removed);
    return ok;
}

/* Removed collectors go in the order of their removal, so that each keeps its place in the status. */
bool outlet_add_status(struct outlet *outlet, struct queue_status *status, bool current)
{
    struct output_report report = output_report(outlet->output, outlet->place->now);
    if (!current && !output_counters(outlet->output)->queued[KIND_FLOW])
        report.state = OUTPUT_DELIVERING;
    queue_status_add_report(status, &report);
    counters_add(&status->counters, output_counters(outlet->output), sizeof status->counters);
    counters_add(&status->counters, &outlet->past.counters, sizeof status->counters);
    bool ok = add_posts(outlet, status, current, false);
    BUFFER_EACH (each, &outlet->past.collectors, const struct collector_status)
        ok &= queue_status_add_collector(status, each->url, each->report, true);
    return add_posts(outlet, status, current, true) && ok;
}
