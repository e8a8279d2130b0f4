/* An output's disk queue, called the spool.
 *
 * When the collectors stop taking records or fall behind, the spool comes into use. All that is queued in
 * memory is copied to disk, and newer records go only to disk. The memory queue is then refilled from the
 * disk, until it has caught up. Records leave the disk when they are settled.
 *
 * A position in the spool is the number of records of one kind that entered it before that point. */
#pragma once

#include "weir/egress/output.h"

/* The Template ID of the trailer, the record that ends each message on disk. The output gives this ID to
 * no other template. */
enum { SPOOL_TRAILER_ID = 0xfeed };

struct spool;

/* Opens the folder, restores what an earlier process left there, and sets output->spool. The output must
 * be new, and the folder's name must outlive the spool. Returns false if the folder cannot be used. */
MUST_USE bool spool_open(struct output *output, const struct spool_settings *settings,
                         struct problem *problem);

/* Applies a new quota and drain rate. The folder stays the same. */
void spool_update(struct spool *spool, const struct spool_settings *settings);

/* Sets the quota for now, without changing the size of segments. It is for outputs that share one quota. */
void spool_allow(struct spool *spool, uint64_t quota);

/* Returns the bytes in all segments, including those that still wait to be written. */
uint64_t spool_size(const struct spool *spool);

/* Writes all that is still queued to disk, waits for the disk, and frees the spool. `kept` receives how
 * many queued records of each kind are safe on disk. */
void spool_close(struct spool *spool, uint64_t kept[KIND_COUNT]);

/* Returns whether the next `size` bytes of records must go to spool_push. If the memory queue is too full,
 * this call puts the spool into use. */
bool spool_takes(struct spool *spool, size_t size);

/* Returns space for `count` records of `size` bytes in all, or NULL without memory. The caller fills it
 * before its next call into the output. The spool must be in use. */
uint8_t *spool_push(struct spool *spool, struct out_template *out_template, size_t size, size_t count);

/* Returns whether new records go to disk. Older ones may be on disk even if they do not. */
bool spool_is_in_use(const struct spool *spool);

/* Does all that is due: puts the spool into use, refills the memory queue, and writes or removes files.
 * Call it by spool_deadline, and after a disk job has finished. */
void spool_run(struct spool *spool);

/* Returns when spool_run is next due, or MONO_NEVER. */
mono_ms spool_deadline(const struct spool *spool);

/* Prepares for a stop. The memory queue is refilled for only half of `patience`, which leaves time for the
 * acknowledgements. MONO_NEVER undoes this. */
void spool_hurry(struct spool *spool, mono_ms patience);

/* Returns whether a stop has nothing more to wait for. That is so when refilling has ended and the memory
 * queue is settled, or when no collector has been up for STUCK_AFTER. */
bool spool_can_stop(const struct spool *spool);

/* Returns a mark for all records that have entered the spool so far. */
uint64_t spool_mark(const struct spool *spool);

/* Returns whether no segment holds a record from before the mark any more. */
bool spool_has_passed(const struct spool *spool, uint64_t mark);

/* Stores the position after the newest record of each kind. */
void spool_find_end(struct spool *spool, uint64_t positions[KIND_COUNT]);

/* Returns whether the records of this kind before `position` are settled, or are in files that have been
 * synced. */
bool spool_has_secured(const struct spool *spool, enum record_kind kind, uint64_t position);

/* Returns whether `margin` more bytes can be taken without dropping a record. `live` is the size of the
 * unsettled part of the memory queue, which may have to go to disk too. */
bool spool_has_room(const struct spool *spool, size_t live, size_t margin);
