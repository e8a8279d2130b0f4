/* Encodes and decodes the files of the disk queue: the IPFIX messages in segments, and the checkpoint.
 * docs/reference/state.md describes both formats. */
#pragma once

#include "egress/output_state.h"
#include "egress/queue/spool_ranges.h"

/* A position in the disk queue: how many records of each kind came before it. */
struct spool_position {
    uint64_t of[KIND_COUNT];
};

/* Returns whether `position` is at or after `other` for both kinds of record. */
static inline bool spool_position_reaches(struct spool_position position, struct spool_position other)
{
    return position.of[KIND_FLOW] >= other.of[KIND_FLOW] &&
           position.of[KIND_OPTIONS] >= other.of[KIND_OPTIONS];
}

/* Returns the later of the two positions for each kind of record. */
static inline struct spool_position spool_position_latest(struct spool_position a, struct spool_position b)
{
    return (struct spool_position){{size_max(a.of[0], b.of[0]), size_max(a.of[1], b.of[1])}};
}

/* Returns how many records of both kinds came before the position. */
static inline uint64_t spool_position_total(struct spool_position position)
{
    return position.of[KIND_FLOW] + position.of[KIND_OPTIONS];
}

/* Packs records into IPFIX messages. Each message ends with a trailer, which holds its position and a
 * checksum. */
struct spool_writer {
    struct encoder encoder;
    uint64_t epoch;              /* raise it for a new segment, which then gets the templates again */
    struct out_domain *domain;   /* of the open message */
    struct spool_position start; /* before the open message */
    struct spool_position end;   /* after all that is written */
};

/* Returns whether a record of this size fits in a message with a trailer, and its template does too. */
bool spool_can_hold(const struct out_template *out_template, size_t record_size);

/* Appends records to the writer's messages, after any templates that the segment lacks. Each record must
 * pass spool_can_hold. */
void spool_write(struct spool_writer *writer, const struct out_template *out_template, struct bytes records);

/* Ends the open message with its trailer. It does nothing if no message is open. */
void spool_write_end(struct spool_writer *writer);

/* An intact message from a segment. */
struct spool_message {
    uint32_t domain;
    struct spool_position start;
    size_t count;      /* queued records; 0 if it has only templates and origin records */
    struct bytes sets; /* without the trailer; points into the bytes that were read */
};

/* Takes the next intact message off `data`, and adds the number of bytes that it skipped to `*damaged`.
 * Returns false if there is none. Set `final` if no more bytes will follow. Otherwise bytes that may start
 * a message are left in `data`. */
bool spool_read(struct bytes *data, bool final, struct spool_message *message, size_t *damaged);

/* Restores the domain, the templates and the origin records of a message into the output. Returns the
 * position after the message's records. */
struct spool_position spool_restore_message(struct output *output, const struct spool_message *message);

/* What a restart needs to know besides the segments. */
struct checkpoint {
    struct spool_position cursor;  /* all records before it are settled */
    struct spool_position written; /* all before it are in files, and the checkpoint has their templates */
    struct buffer settled[KIND_COUNT]; /* ranges beyond the cursor that faster collectors have settled */
};

/* Replaces the content of `out` with a checkpoint file. The file also holds the output's domains, with
 * their templates, options and losses. */
void checkpoint_write(struct buffer *out, const struct output *output, const struct checkpoint *checkpoint);

/* Frees the ranges, and leaves an empty checkpoint. */
void checkpoint_free(struct checkpoint *checkpoint);

/* Fills an empty `checkpoint`, and restores the domains, templates and options into the output. Returns
 * false if the file is damaged. The caller frees the checkpoint in either case. */
MUST_USE bool checkpoint_read(struct bytes file, struct output *output, struct checkpoint *checkpoint);
