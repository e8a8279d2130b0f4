/* An output's disk queue.
 *
 * When the collectors stop taking records, all that is queued in memory is copied to disk, and newer records
 * go there alone. The memory queue then only reads ahead, until it has caught up. Records leave the disk when
 * they are settled. */
#pragma once

#include "weir/egress/output.h"

/* The template of the record that ends each message on disk; the output gives this ID to no other. */
enum { SPOOL_TRAILER_ID = 0xfeed };

struct spool;

/* Sets output->spool. */
MUST_USE bool spool_open(struct output *output, const struct spool_settings *settings,
                         struct problem *problem);

/* Takes another quota and drain rate. */
void spool_update(struct spool *spool, const struct spool_settings *settings);
void spool_allow(struct spool *spool, uint64_t quota);
uint64_t spool_size(const struct spool *spool);

/* Puts what is still queued on disk, waits for that, and frees the spool. `kept` gets the records there. */
void spool_close(struct spool *spool, uint64_t kept[KIND_COUNT]);

/* Whether the next `size` bytes of records must go to spool_push, which works like output_push. */
bool spool_takes(struct spool *spool, size_t size);
uint8_t *spool_push(struct spool *spool, struct out_template *out_template, size_t size, size_t count);
bool spool_is_in_use(const struct spool *spool);

void spool_run(struct spool *spool);
mono_ms spool_deadline(const struct spool *spool);

/* At a stop it goes on draining for half of `patience`, which leaves time for the acknowledgements. */
void spool_hurry(struct spool *spool, mono_ms patience);
bool spool_can_stop(const struct spool *spool);

/* A mark is passed once no file holds anything from before it. */
uint64_t spool_mark(const struct spool *spool);
bool spool_has_passed(const struct spool *spool, uint64_t mark);

/* A position is secured once the kind's records before it are settled, or in files that have been synced. */
void spool_find_end(struct spool *spool, uint64_t positions[KIND_COUNT]);
bool spool_has_secured(const struct spool *spool, enum record_kind kind, uint64_t position);

/* Whether `margin` more bytes cost no record, while the memory queue has `live` bytes. */
bool spool_has_room(const struct spool *spool, size_t live, size_t margin);
