/* Matches the listeners of a new configuration with the running ones, binds their sockets, and then switches
 * every worker over. */
#include "daemon/config_change.h"

#include "daemon/common/state_dir.h"
#include "daemon/daemon_state.h"
#include "daemon/worker/worker_reload.h"
#include "weir/base/files.h"
#include "weir/daemon/status/totals.h"
#include "weir/daemon/worker/listener.h"

/* What the change does for one listener of the new configuration. */
struct listener_change {
    size_t running_index; /* the running listener that it continues, or NO_NEW_INDEX */
    bool binds;           /* it needs a new socket */
    bool waits_for_port;  /* a running listener must close its socket first */
};

struct config_change {
    struct arena arena;
    struct daemon *daemon;
    struct loaded_config *loaded;
    const struct config *config;              /* the new one */
    const struct config *running;             /* NULL at the start */
    size_t running_count;                     /* of running listeners */
    struct listener_change *listener_changes; /* indexed like config->listeners */
    size_t *new_indices; /* for each running listener: its index in `config`, or NO_NEW_INDEX */
    struct listener **listeners[WORKERS_MAX]; /* for each worker, indexed like config->listeners */
};

static struct listener *running_listener(const struct config_change *change, size_t worker, size_t index)
{
    return change->daemon->workers[worker]->current.listeners[index];
}

/* Returns whether a running listener has its socket in every worker. A failed reload may have cost it
 * that. */
static bool is_bound(const struct config_change *change, size_t index)
{
    for (size_t w = 0; w < change->daemon->worker_count; w++)
        if (!listener_is_bound(running_listener(change, w, index)))
            return false;
    return true;
}

/* Finds the running listener that each new one continues, among those not matched yet. It compares their
 * sockets or, if `by_socket` is false, their names. A listener that is matched by name keeps its counters,
 * but needs a new socket. */
static void match_listeners(struct config_change *change, bool by_socket)
{
    for (size_t i = 0; i < change->config->listener_count; i++) {
        const struct listener_config *config = &change->config->listeners[i];
        for (size_t j = 0;
             j < change->running_count && change->listener_changes[i].running_index == NO_NEW_INDEX; j++) {
            const struct listener_config *running = &change->running->listeners[j];
            if (change->new_indices[j] != NO_NEW_INDEX ||
                (by_socket ? !listeners_share_socket(running, config)
                           : strcmp(running->named.name, config->named.name) != 0))
                continue;
            change->listener_changes[i] =
                (struct listener_change){j, .binds = !by_socket || !is_bound(change, j)};
            change->new_indices[j] = i;
        }
    }
}

struct config_change *config_change_new(struct daemon *daemon, struct loaded_config *loaded)
{
    struct arena arena = {0};
    struct config_change *change = arena_alloc(&arena, 1, sizeof *change);
    const struct config *config = loaded->config,
                        *running = daemon->workers[0]->current.loaded ? daemon->loaded->config : NULL;
    *change = (struct config_change){arena,  daemon,  loaded,
                                     config, running, .running_count = running ? running->listener_count : 0};
    change->listener_changes =
        arena_alloc(&change->arena, config->listener_count, sizeof *change->listener_changes);
    change->new_indices = arena_alloc(&change->arena, change->running_count, sizeof *change->new_indices);
    for (size_t i = 0; i < config->listener_count; i++)
        change->listener_changes[i] = (struct listener_change){NO_NEW_INDEX, .binds = true};
    for (size_t j = 0; j < change->running_count; j++)
        change->new_indices[j] = NO_NEW_INDEX;
    match_listeners(change, true);
    match_listeners(change, false);
    for (size_t w = 0; w < daemon->worker_count; w++) {
        worker_catch_up(daemon->workers[w], MONO_NEVER);
        change->listeners[w] = arena_alloc(&change->arena, config->listener_count, sizeof(struct listener *));
        for (size_t i = 0; i < config->listener_count; i++) {
            size_t running_index = change->listener_changes[i].running_index;
            change->listeners[w][i] = running_index == NO_NEW_INDEX
                                          ? listener_new(&daemon->workers[w]->env)
                                          : running_listener(change, w, running_index);
        }
    }
    return change;
}

/* Binds the new listener `index` in every worker, or in none. */
static bool bind_in_all_workers(struct config_change *change, size_t index, struct problem *problem)
{
    problem->in_use = false;
    for (size_t w = 0; w < change->daemon->worker_count; w++) {
        if (listener_bind(change->listeners[w][index], change->loaded, &change->config->listeners[index],
                          problem))
            continue;
        while (w--)
            listener_cancel_bind(change->listeners[w][index]);
        return false;
    }
    return true;
}

/* Returns whether the running listener `j` loses its socket in this change, and has the port of the new
 * listener `i`. */
static bool frees_port_for(const struct config_change *change, size_t j, size_t i)
{
    const struct url *running = &change->running->listeners[j].url,
                     *wanted = &change->config->listeners[i].url;
    return (change->new_indices[j] == NO_NEW_INDEX ||
            change->listener_changes[change->new_indices[j]].binds) &&
           running->port == wanted->port && running->scheme->ports == wanted->scheme->ports;
}

/* The new listener `i` has failed to bind, for the reason in `problem`. Returns whether it may try again once
 * the running listeners on its port have closed their sockets. */
static bool may_wait_for_port(const struct config_change *change, size_t i, struct problem *problem)
{
    bool found = false;
    for (size_t j = 0; j < change->running_count; j++) {
        if (frees_port_for(change, j, i) && url_is(&change->running->listeners[j].url, SCHEME_SCTP))
            return FAIL(problem, "listener %s: changing an SCTP listener on the same port needs a restart",
                        change->config->listeners[i].named.name);
        found |= frees_port_for(change, j, i);
    }
    return found && problem->in_use;
}

/* The first pass closes nothing. bind reports a port in use only if it finds no other fault. So the second
 * pass never closes a running socket for an address that weir could not bind anyway. */
bool config_change_bind(struct config_change *change, struct problem *problem)
{
    size_t count = change->config->listener_count;
    for (size_t i = 0; i < count; i++) {
        struct listener_change *listener = &change->listener_changes[i];
        if (listener->binds && !bind_in_all_workers(change, i, problem) &&
            !(listener->waits_for_port = may_wait_for_port(change, i, problem)))
            return false;
    }
    for (size_t i = 0; i < count; i++) {
        if (!change->listener_changes[i].waits_for_port)
            continue;
        for (size_t j = 0; j < change->running_count; j++)
            for (size_t w = 0; w < change->daemon->worker_count && frees_port_for(change, j, i); w++)
                listener_unbind(running_listener(change, w, j));
        if (!bind_in_all_workers(change, i, problem))
            return false;
    }
    return true;
}

static bool prepare_folder(const char *kind, const char *name, struct state_path folder,
                           struct problem *problem)
{
    int error = folder_prepare(folder.text, 0700);
    return !error || FAIL(problem, "%s %s: cannot use %s: %s", kind, name, folder.text, strerror(error));
}

bool config_change_prepare_folders(const struct daemon *daemon, const struct config *config,
                                   struct problem *problem)
{
    for (const struct output_config *output = config->outputs;
         output < config->outputs + config->output_count; output++)
        for (size_t w = 0; w < daemon->worker_count && output->queue.disk; w++)
            if (!prepare_folder("output", output->named.name, state_dir_queue(daemon->state, output, w),
                                problem))
                return false;
    for (size_t i = 0; i < config->listener_count && daemon->state; i++) {
        const char *name = config->listeners[i].named.name;
        if (config->listeners[i].url.scheme->id == SCHEME_UDP &&
            !prepare_folder("listener", name, state_dir_path(daemon->state, "templates", name), problem))
            return false;
    }
    return true;
}

/* The change lies in its own arena, so the arena is copied out first. */
static void config_change_free(struct config_change *change)
{
    struct arena arena = change->arena;
    arena_free(&arena);
}

/* Stops a running listener in every worker, and logs its totals. */
static void stop_removed_listener(const struct config_change *change, size_t index)
{
    struct listener_status status = {0};
    for (size_t w = 0; w < change->daemon->worker_count; w++) {
        listener_stop(running_listener(change, w, index));
        listener_add_status(running_listener(change, w, index), &status);
    }
    totals_log_listener("listener", change->running->listeners[index].named.name, &status.counters);
    buffer_free(&status.refused_peers);
}

void config_change_commit(struct config_change *change)
{
    struct daemon *daemon = change->daemon;
    const struct config *config = change->config;
    for (size_t j = 0; j < change->running_count; j++)
        if (change->new_indices[j] == NO_NEW_INDEX)
            stop_removed_listener(change, j);
    for (size_t i = 0; i < config->listener_count; i++) {
        if (!change->listener_changes[i].binds)
            continue;
        for (size_t w = 0; w < daemon->worker_count; w++)
            listener_switch(change->listeners[w][i]);
        log_info("listener %s: listening on %s", config->listeners[i].named.name,
                 config->listeners[i].url.text);
    }
    for (size_t w = 0; w < daemon->worker_count; w++)
        worker_apply_config(daemon->workers[w], change->loaded, change->listeners[w]);
    if (daemon->state)
        state_dir_warn_of_unused_queues(daemon->state, config);
    config_change_free(change);
}

/* Gives a running listener back the socket that config_change_bind closed. If that fails, the listener stays
 * unbound until the next reload. */
static void rebind(const struct config_change *change, size_t index)
{
    struct problem problem;
    for (size_t w = 0; w < change->daemon->worker_count; w++) {
        struct listener *listener = running_listener(change, w, index);
        listener_unbind(listener);
        if (!listener_bind(listener, change->daemon->loaded, &change->running->listeners[index], &problem)) {
            log_error("%s", problem.text);
            return;
        }
        listener_switch(listener);
    }
}

void config_change_abandon(struct config_change *change)
{
    if (!change)
        return;
    for (size_t w = 0; w < change->daemon->worker_count; w++) {
        for (size_t i = 0; i < change->config->listener_count; i++) {
            if (change->listener_changes[i].running_index == NO_NEW_INDEX)
                listener_free(change->listeners[w][i]);
            else
                listener_cancel_bind(change->listeners[w][i]);
        }
    }
    for (size_t j = 0; j < change->running_count; j++)
        if (!is_bound(change, j))
            rebind(change, j);
    config_change_free(change);
}
