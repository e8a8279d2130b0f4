/* Binds, configures and stops one worker's part of a listener. listener_io.c handles what arrives. */
#include "weir/daemon/worker/listener.h"

#include "daemon/common/state_dir.h"
#include "daemon/common/template_store.h"
#include "daemon/worker/listener_io.h"
#include "weir/route/settings.h"
#include "weir/transport/transport.h"

#include <assert.h>
#include <stdlib.h>

#define TICK_SECONDS 0.5

struct listener {
    struct listener_io io;
    const struct scheme *scheme; /* NULL until it is configured */
    struct buffer name;
    struct ingest_settings settings;
    struct receiver *receiver;         /* the socket in use, or NULL */
    struct receiver *next_receiver;    /* from listener_bind until listener_switch; else NULL */
    struct state_path template_folder; /* empty unless its templates are saved */
    ev_timer tick;
    uint64_t kernel_drops; /* of all sockets that it has had */
    uint64_t socket_drops; /* of the socket in use */
    uint64_t undecoded;    /* data sets, as of the last check_losses */
    mono_ms kernel_drops_at, undecoded_at;
    struct meter flow_meter;
    struct log_limit kernel_log;
};

struct commit_tracker *listener_commit_tracker(struct listener *listener)
{
    return &listener->io.tracker;
}

/* Notes the time if more data sets went undecoded, and counts and logs new drops in the kernel. */
static void check_losses(struct listener *listener)
{
    struct receiver *receiver = listener->receiver;
    mono_ms now = listener->io.env->now.mono;
    uint64_t undecoded = 0;
    for (enum undecoded reason = 0; reason < UNDECODED_COUNT; reason++)
        undecoded += ingest_counters(listener->io.ingest)->undecoded[reason];
    listener->undecoded_at = undecoded > listener->undecoded ? now : listener->undecoded_at;
    listener->undecoded = undecoded;

    /* The kernel's counter has 32 bits and wraps, so the difference is taken in 32 bits too. */
    uint32_t drops = receiver && receiver->kernel_drops
                         ? (uint32_t)(receiver->kernel_drops(receiver) - listener->socket_drops)
                         : 0;
    if (!drops)
        return;
    log_limited(&listener->kernel_log, now, LOG_LEVEL_WARN, listener->settings.name,
                "the kernel dropped %u datagrams, as the socket's buffer was full (net.core.rmem_max)",
                drops);
    listener->socket_drops += drops;
    listener->kernel_drops += drops;
    listener->kernel_drops_at = now;
}

static void on_tick(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct listener *listener = CONTAINER_OF(timer, struct listener, tick);
    listener->io.env->now = clock_now();
    ingest_tick(listener->io.ingest, listener->io.env->now.mono);
    if (*listener->template_folder.text)
        template_store_save(listener->template_folder.text, listener->io.ingest, &listener->io.env->writer,
                            false);
    meter_read(&listener->flow_meter, ingest_counters(listener->io.ingest)->records[KIND_FLOW],
               listener->io.env->now.mono);
    check_losses(listener);
}

static void discard_records(void *owner, struct in_template *in_template, const struct batch *batch,
                            bool derived)
{
    (void)owner, (void)in_template, (void)batch, (void)derived;
}

struct listener *listener_new(struct worker_env *env)
{
    struct listener *listener = calloc(1, sizeof *listener);
    struct ingest *ingest =
        listener ? ingest_new(&listener->settings, (struct ingest_sink){.records = discard_records}) : NULL;
    if (!ingest)
        out_of_memory();
    listener_io_init(&listener->io, env, ingest);
    ev_timer_init(&listener->tick, on_tick, TICK_SECONDS, TICK_SECONDS);
    return listener;
}

static struct receiver_settings receiver_settings_of(struct listener *listener,
                                                     const struct loaded_config *loaded,
                                                     const struct listener_config *config)
{
    return (struct receiver_settings){
        .name = listener->settings.name,
        .url = &config->url,
        .ipv6_only = config->ipv6_only,
        .proxy_protocol = config->proxy_protocol,
        .reuseport = {listener->io.env->index, listener->io.env->count,
                      config->proxy_protocol && config->url.scheme->id == SCHEME_UDP},
        .allow = config->allow,
        .credentials = loaded_config_credentials(loaded, config->tls, &config->url),
        .allow_names = {config->allow_names.items, config->allow_names.count},
        .handshakes_per_source = config->limits.sessions_per_source,
        .handshakes_per_second = config->limits.handshakes_per_second,
        .handshake_timeout = config->handshake_timeout,
        .idle_timeout = config->idle_timeout,
        .sctp = &config->sctp,
        .properties = config->kafka,
        .observes = !listener->io.tracker.router,
        .events = &listener_io_events,
        .commit = &listener_io_commit_ops,
        .owner = &listener->io,
    };
}

/* SCTP cannot spread its peers over several sockets, so the first worker takes them all. */
static bool has_socket_here(const struct listener *listener, const struct scheme *scheme)
{
    return !listener->io.env->index || !(scheme->traits & SCHEME_SCTP);
}

static void set_name(struct listener *listener, const struct listener_config *config)
{
    buffer_clear(&listener->name);
    buffer_printf(&listener->name, "listener %s", config->named.name);
    listener->io.name = listener->settings.name = buffer_text(&listener->name);
}

bool listener_bind(struct listener *listener, const struct loaded_config *loaded,
                   const struct listener_config *config, struct problem *problem)
{
    assert(!listener->next_receiver);
    if (!listener->scheme)
        set_name(listener, config);
    struct receiver_settings settings = receiver_settings_of(listener, loaded, config);
    return !has_socket_here(listener, config->url.scheme) ||
           (listener->next_receiver = receiver_open(listener->io.env->loop, &settings, problem));
}

void listener_cancel_bind(struct listener *listener)
{
    if (listener->next_receiver)
        listener->next_receiver->close(listener->next_receiver);
    listener->next_receiver = NULL;
}

void listener_unbind(struct listener *listener)
{
    listener->io.env->now = clock_now();
    check_losses(listener);
    if (listener->receiver)
        listener->receiver->close(listener->receiver);
    listener->receiver = NULL;
    listener->socket_drops = 0;
}

bool listener_is_bound(const struct listener *listener)
{
    assert(listener->scheme);
    return listener->receiver || !has_socket_here(listener, listener->scheme);
}

void listener_switch(struct listener *listener)
{
    listener_unbind(listener);
    listener->receiver = listener->next_receiver;
    listener->next_receiver = NULL;
}

/* Saves the templates for the next start, then ends every session. */
static void end_sessions(struct listener *listener)
{
    if (*listener->template_folder.text) {
        ingest_note_sequences(listener->io.ingest);
        template_store_save(listener->template_folder.text, listener->io.ingest, &listener->io.env->writer,
                            true);
    }
    *listener->template_folder.text = 0;
    listener->settings.remembers = false;
    ingest_finish(listener->io.ingest);
    /* Discard the changes that report the domains as gone, because their files must stay. */
    for (struct saved_state_change ended;
         ingest_next_change(listener->io.ingest, &ended, &(struct buffer){0});)
        continue;
}

/* Only UDP listeners save their templates. They are loaded when the listener first gets a folder. If a reload
 * renames the listener, all of them are written to the new folder. */
static void choose_template_folder(struct listener *listener, const struct listener_config *config)
{
    const struct worker_env *env = listener->io.env;
    if (!env->state || config->url.scheme->id != SCHEME_UDP)
        return;
    struct state_path folder = state_dir_path(env->state, "templates", config->named.name);
    listener->settings.remembers = true;
    if (!*listener->template_folder.text)
        template_store_load(folder.text, listener->io.ingest, env, listener->settings.name);
    else if (strcmp(folder.text, listener->template_folder.text) != 0)
        ingest_note_all(listener->io.ingest);
    listener->template_folder = folder;
}

void listener_configure(struct listener *listener, const struct loaded_config *loaded,
                        const struct listener_config *config, struct ingest_sink sink)
{
    assert(!listener->next_receiver);
    if (listener->scheme != config->url.scheme)
        end_sessions(listener);
    listener->scheme = config->url.scheme;
    listener->settings = ingest_settings_of_listener(config, listener->io.env->count);
    listener->settings.exporter_counters = listener->io.env->exporter_counters;
    if (sink.take_over) /* after a reload, the next router needs the latest options records */
        listener->settings.keeps_options = true;
    set_name(listener, config);
    struct receiver_settings settings = receiver_settings_of(listener, loaded, config);
    if (listener->receiver)
        receiver_update(listener->receiver, &settings);
    ingest_redirect(listener->io.ingest, &listener->settings, sink);
    choose_template_folder(listener, config);
    ev_timer_start(listener->io.env->loop, &listener->tick);
}

bool listener_catch_up(struct listener *listener)
{
    return (listener->receiver && receiver_recheck(listener->receiver)) ||
           ingest_hand_over(listener->io.ingest);
}

void listener_stop(struct listener *listener)
{
    listener_cancel_bind(listener);
    if (listener->receiver && listener->receiver->halt)
        listener->receiver->halt(listener->receiver);
    else
        listener_unbind(listener);
    ev_timer_stop(listener->io.env->loop, &listener->tick);
    end_sessions(listener);
}

void listener_free(struct listener *listener)
{
    if (!listener)
        return;
    listener_stop(listener);
    listener_unbind(listener);
    listener_io_free(&listener->io);
    buffer_free(&listener->name);
    free(listener);
}

void listener_add_status(struct listener *listener, struct listener_status *status)
{
    check_losses(listener);
    listener_io_add_status(&listener->io, status);
    status->counters.kernel_drops += listener->kernel_drops;
    if (listener->receiver && listener->receiver->report)
        listener->receiver->report(listener->receiver, &status->topic);
    status->rate += listener->flow_meter.rate;
    status->unbound |= !listener_is_bound(listener);
    status->kernel_drops_at = mono_max(status->kernel_drops_at, listener->kernel_drops_at);
    status->undecoded_at = mono_max(status->undecoded_at, listener->undecoded_at);
}

const struct list *listener_sessions(const struct listener *listener)
{
    return ingest_sessions(listener->io.ingest);
}

bool listeners_share_socket(const struct listener_config *a, const struct listener_config *b)
{
    return url_equal(&a->url, &b->url) && a->proxy_protocol == b->proxy_protocol &&
           (a->ipv6_only == b->ipv6_only || !strchr(a->url.host, ':')) &&
           memcmp(&a->sctp, &b->sctp, sizeof a->sctp) == 0 &&
           strcmp(listener_group(a), listener_group(b)) == 0;
}
