/* Keeps the latest options record on each subject, for collectors that were not connected when it was sent. A
 * record enters the cache when it leaves the queue, so the cache always fits the flows that go out next. */
#pragma once

#include "weir/base/list.h"
#include "weir/base/table.h"
#include "weir/egress/output.h"

struct cached_options {
    struct out_template *out_template;
    struct table_entry entry;
    struct list node;          /* in the domain's `cached` */
    struct list template_node; /* in the template's `cached` */
    struct list missed_node;   /* in the domain's `missed`, or unlinked */
    struct list subject_node;  /* in `described_by` of the template that it describes, or unlinked */
    uint64_t key[2];           /* the template's id_key, and the hash of the record's subject */
    uint64_t serial;           /* of the run that it came from */
    uint64_t revision;         /* of the output, when the record was last stored or confirmed */
    bool own;                  /* the output made it, so the record counters leave it out */
    size_t len;
    uint8_t record[];
};

static inline struct bytes cached_record(const struct cached_options *cached)
{
    return (struct bytes){cached->record, cached->len};
}

enum cache_source {
    CACHE_OWN,     /* the output made the record */
    CACHE_SENT,    /* it was sent to a collector */
    CACHE_DROPPED, /* it was dropped from the queue, so the collector must still get it */
};

/* Stores copies of the records. `serial` is that of their run, and keeps an older record from replacing a
 * newer one. A full cache forgets other records of the domain. */
void cache_put(struct out_template *out_template, struct bytes records, uint64_t serial,
               enum cache_source source);

/* Call it for a record that is being resent. If the cache has a newer one on the same subject, that is sent
 * again after it. */
void cache_note_resend(struct out_template *out_template, struct bytes record, uint64_t serial);

/* Takes the record out of the cache and frees it. */
void cache_remove(struct cached_options *cached);

/* Removes the records of the template, and those that describe it. */
void cache_forget(struct out_template *out_template);
