/* One queue at work in one worker: it joins an output to the posts of its collectors, and outlives a change
 * of its settings. */
#pragma once

#include "weir/daemon/common/worker_env.h"
#include "weir/daemon/status/status.h"

struct outlet {
    struct list node;
    struct output *output;
    const char *name, *own_collector;
    size_t folder;
    mono_ms leave_by; /* once it gets no more records: when it stops waiting for its collectors */

    struct workplace *place;
    struct arena arena;
    struct share *share;
    struct setup *names;        /* whose dictionary JSON is written with; else NULL */
    char *tls_name;             /* or NULL */
    struct output_config shape; /* of the settings that cannot change; none of its pointers hold */
    uint8_t domain_key[32];
    struct output_settings settings;
    struct spool_settings spool;
    struct queue_bytes quota, published; /* the first, of all workers together */
    struct list posts;                   /* in order of preference, then the retired */
    struct queue_status past;            /* of former collectors, and of outlets that it has replaced */
};

/* Its disk queue is in the folder of the worker `folder`. */
struct outlet *outlet_new(struct workplace *place, const struct setup *setup,
                          const struct output_config *config, size_t folder);
void outlet_free(struct outlet *outlet);

bool outlet_is(const struct outlet *outlet, const struct output_config *config);

/* The key of a setting whose change makes its queued records unfit for the other configuration; or NULL. */
const char *outlet_shape_difference(const struct outlet *outlet, const struct output_config *config);

/* Whether the configuration's collectors can take its records, whatever that difference. */
bool outlet_can_follow(const struct outlet *outlet, const struct output_config *config);

/* Takes all settings but those of its shape, and stops leaving. */
void outlet_update(struct outlet *outlet, const struct setup *setup, const struct output_config *config);

/* For one whose output is gone: takes only new credentials of the same name, and drains for shutdown_timeout.
 */
void outlet_wind_up(struct outlet *outlet, const struct setup *setup);

/* Call it about once a second. */
void outlet_tick(struct outlet *outlet);

/* Lets it use what the other workers leave free of the quotas. */
void outlet_balance(struct outlet *outlet);

/* Unless it is `current`, its collectors show as removed. False without memory. */
bool outlet_add_status(struct outlet *outlet, struct queue_status *status, bool current);
