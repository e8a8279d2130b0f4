/* One queue of an output in one worker. It joins egress's struct output, which has no sockets, to the
 * connections of its collectors.
 *
 * It survives a reload unless a fixed setting changes. Fixed settings are those that queued records depend
 * on: the format, the domain IDs, the source addresses, and whether there is a disk queue. */
#pragma once

#include "daemon/status/queue_status.h"
#include "weir/daemon/common/loaded_config.h"
#include "weir/daemon/common/worker_env.h"

struct worker_output {
    struct list node; /* in worker->leaving, once it gets no more records */
    struct output *output;
    const char *name;
    const char *own_collector; /* in mirror mode, the URL of this queue's collector; else NULL */
    size_t folder_index;       /* the worker whose disk queue folder it uses */
    mono_ms leave_by; /* when it stops waiting for its collectors; MONO_NEVER if it waits without end */

    struct worker_env *env;
    struct arena arena;
    struct shared_output *shared;
    struct loaded_config *dictionary_owner; /* keeps the element names for JSON alive; else NULL */
    char *tls_name;                         /* of its tls entry, or NULL */
    struct output_config fixed_settings;    /* only for comparing; its pointers must not be followed */
    uint8_t domain_key[32];
    struct output_settings settings;
    struct spool_settings spool;
    struct queue_bytes quota;     /* for all workers together */
    struct queue_bytes published; /* its usage, as last written to `shared` */
    struct list connections;      /* in order of preference, then the retired ones */
    struct queue_status past; /* the counts of removed collectors, and of the outputs that it has replaced */
};

/* Creates the output and its links. A disk queue uses the folder of the worker `folder_index`; if that cannot
 * be opened, the output logs an error and goes on without it. Only the main thread may call this. */
struct worker_output *worker_output_new(struct worker_env *env, const struct loaded_config *loaded,
                                        const struct output_config *config, size_t folder_index);

/* Frees it, and takes it off its list. No router may use the output any more. */
void worker_output_free(struct worker_output *worker_output);

/* Returns whether `config` names the same queue: the same output and, in mirror mode, the same collector. */
bool worker_output_has_name_of(const struct worker_output *worker_output, const struct output_config *config);

/* Returns the key of a fixed setting that differs in `config`, or NULL if none does. */
const char *worker_output_changed_fixed_setting(const struct worker_output *worker_output,
                                                const struct output_config *config);

/* Returns whether the collectors of `config` can take the queued records, even if a fixed setting differs. */
bool worker_output_can_follow(const struct worker_output *worker_output, const struct output_config *config);

/* Takes all settings of `config` except the fixed ones, and undoes worker_output_start_leaving. Links that
 * still fit stay open. */
void worker_output_update(struct worker_output *worker_output, const struct loaded_config *loaded,
                          const struct output_config *config);

/* Gives the output shutdown_timeout to drain to its old collectors; a later call does not extend that. From
 * `loaded` it takes only the new credentials of its tls entry. */
void worker_output_start_leaving(struct worker_output *worker_output, const struct loaded_config *loaded);

/* Withdraws unused templates, and frees retired connections that have closed. Call it about once a second. */
void worker_output_tick(struct worker_output *worker_output);

/* Publishes the queue's usage, and sets its limits from what the other workers leave free of the quotas. */
void worker_output_update_limits(struct worker_output *worker_output);

/* Adds the queue's counts and states to `status`. `current` is false for a leaving output, whose collectors
 * then show as removed. Returns false if memory runs out. */
bool worker_output_add_status(struct worker_output *worker_output, struct queue_status *status, bool current);
