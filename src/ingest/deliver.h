/* Converts records and hands them to the sink in batches. In every function, `records` are whole records of a
 * defined template, without padding. */
#pragma once

#include "weir/ingest/ingest.h"

/* Returns true if every template that the records' lists name is defined. Otherwise `*missing` is the ID that
 * was looked up last. */
bool records_are_resolved(struct in_template *in_template, struct bytes records, uint16_t *missing);

/* Delivers records that the exporter sent, and counts them as received. */
void deliver_records(struct in_template *in_template, const struct header *header, struct bytes records);

/* Delivers options records that were restored from a state file. They do not count as received. */
void deliver_restored(struct in_template *in_template, const struct header *header, struct bytes records);

/* Delivers kept options records once more. This changes neither the context nor the template's lifetime. */
void deliver_again(struct in_template *in_template, struct bytes records);

/* Delivers the records of a message whose protocol has no templates. Returns how many the exporter sent. */
uint32_t deliver_fixed_records(struct in_domain *domain, const struct message *message);
