/* One queue at work in one worker: it joins an output to the posts of its collectors, and outlives a change
 * of its settings. */
#pragma once

#include "weir/daemon/common/worker_env.h"
#include "daemon/status/status.h"

struct worker_output {
    struct list node;
    struct output *output;
    const char *name, *own_collector;
    size_t folder;
    mono_ms leave_by; /* once it gets no more records: when it stops waiting for its collectors */

    struct worker_env *env;
    struct arena arena;
    struct shared_output *shared;
    struct loaded_config *names;         /* whose dictionary JSON is written with; else NULL */
    char *tls_name;                      /* or NULL */
    struct output_config fixed_settings; /* of the settings that cannot change; none of its pointers hold */
    uint8_t domain_key[32];
    struct output_settings settings;
    struct spool_settings spool;
    struct queue_bytes quota, published; /* the first, of all workers together */
    struct list connections;             /* in order of preference, then the retired */
    struct queue_status past;            /* of former collectors, and of outlets that it has replaced */
};

/* Its disk queue is in the folder of the worker `folder`. */
struct worker_output *worker_output_new(struct worker_env *env, const struct loaded_config *loaded,
                                        const struct output_config *config, size_t folder);
void worker_output_free(struct worker_output *worker_output);

bool worker_output_is(const struct worker_output *worker_output, const struct output_config *config);

/* The key of a setting whose change makes its queued records unfit for the other configuration; or NULL. */
const char *worker_output_changed_fixed_setting(const struct worker_output *worker_output,
                                                const struct output_config *config);

/* Whether the configuration's collectors can take its records, whatever that difference. */
bool worker_output_can_follow(const struct worker_output *worker_output, const struct output_config *config);

/* Takes all settings but those of its shape, and stops leaving. */
void worker_output_update(struct worker_output *worker_output, const struct loaded_config *loaded,
                          const struct output_config *config);

/* For one whose output is gone: takes only new credentials of the same name, and drains for shutdown_timeout.
 */
void worker_output_start_leaving(struct worker_output *worker_output, const struct loaded_config *loaded);

/* Call it about once a second. */
void worker_output_tick(struct worker_output *worker_output);

/* Lets it use what the other workers leave free of the quotas. */
void worker_output_balance(struct worker_output *worker_output);

/* Unless it is `current`, its collectors show as removed. False without memory. */
bool worker_output_add_status(struct worker_output *worker_output, struct queue_status *status, bool current);
