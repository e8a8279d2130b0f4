/* Keeps the latest options record on each subject, so that weir can send it again after a reload or a
 * restart. */
#pragma once

#include "weir/ingest/ingest.h"

struct kept_record {
    struct table_entry entry; /* in the domain's `kept_options` */
    struct list node;         /* in the template's `options` */
    uint64_t key[2];          /* the template ID and the subject */
    uint64_t content_hash;
    size_t len;
    uint8_t record[]; /* as the exporter sent it */
};

/* Keeps a copy of one options record in place of the last one on its subject. Without room, it keeps
 * neither. */
void kept_options_add_record(struct in_template *in_template, struct bytes record);

/* Keeps each of the records, if the setting `keeps_options` is on. */
void kept_options_add(struct in_template *in_template, struct bytes records);

/* Returns true if the record that is kept on this record's subject has the same bytes. */
bool kept_options_contain(const struct in_template *in_template, struct bytes record);

/* Frees the kept records of the template. */
void kept_options_forget(struct in_template *in_template);
