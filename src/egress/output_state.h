/* The state of an output, which is the owner of its queue, domains, templates and collectors. Other layers
 * see only weir/egress/output.h. */
#pragma once

#include "egress/collector/collector.h"
#include "egress/queue/queue.h"
#include "weir/base/table.h"

struct output {
    const struct output_settings *settings;
    const struct format_ops *format;
    struct registry *registry; /* of the outgoing domain IDs */
    struct output_counters counters;
    struct instant now; /* as given to the call in progress */
    struct queue queue;
    struct spool *spool;   /* NULL without a disk queue */
    bool has_system_rate;  /* see output_has_system_rate */
    struct buffer scratch; /* for the format to encode records in */
    bool restoring;        /* a template from the disk queue is being restored */
    bool hurried;          /* output_hurry is in force */
    bool finished;         /* output_finish has been called */

    struct table exporter_usages; /* by exporter address */
    struct table domains;         /* by ID */
    struct table templates;       /* by struct template_key */
    struct table template_ids;    /* the same templates, by domain and ID */
    struct table cache;           /* the cached options records, by template and subject */
    uint64_t seed;                /* for hashes */
    uint64_t revision;            /* counts the calls of output_update */
    size_t cached_bytes;
    uint64_t changes; /* counts the changes to the domains that a checkpoint must save */

    struct list domain_list;
    struct list unreported;             /* domains with losses that their collector has not been told of */
    struct list stale_repeated_options; /* domains whose repeated options may differ from the cache */
    struct list idle_domains;           /* domains without users */
    size_t idle_count;
    struct list unused_templates, withdrawn_templates;
    uint16_t next_stream_key;
    uint64_t self_contained_messages; /* how many were begun, and so the number of the open one */

    struct log_limit drop_logs[DROP_COUNT], oversize_log, cache_log, switch_log, replay_log, spool_log,
        format_log, source_log;
    struct output_report report;
    mono_ms delivering_at; /* when it was last seen to deliver */
    mono_ms lost_at;       /* for output_has_lost_since; 0 for never */

    uint64_t chosen;      /* a bit for each collector that the last selection assigned domains to */
    uint64_t serving;     /* those of `chosen` that have stayed up since */
    bool needs_selection; /* since then, runs have returned to the queue or the settings have changed */

    /* A collector keeps its slot in `collectors` for life. A slot without a link is vacant, and behaves like
     * a collector that stays down. */
    size_t collector_count; /* the slots in use, with the vacant ones */
    size_t ranked_count;
    uint8_t ranking[QUEUE_READERS_MAX]; /* the collectors that are not retired, in order of preference */
    struct collector collectors[QUEUE_READERS_MAX];
};

/* Adds records to the memory queue, for the caller to fill in. Unlike output_push, it counts nothing and
 * drops nothing to make room. Returns NULL without memory. */
uint8_t *output_enqueue(struct out_template *out_template, size_t size, size_t count);

/* Drops the oldest run that waits in the memory queue. Returns false if none waits. */
bool output_drop_oldest(struct output *output, enum drop reason);
