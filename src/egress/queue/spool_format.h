/* What the disk queue's files hold. docs/reference/state.md has the formats. */
#pragma once

#include "egress/queue/spool_ranges.h"
#include "egress/state.h"

/* A position in the disk queue: how many records of each kind came before. */
struct spool_position {
    uint64_t of[KIND_COUNT];
};

static inline bool spool_position_reaches(struct spool_position position, struct spool_position other)
{
    return position.of[KIND_FLOW] >= other.of[KIND_FLOW] &&
           position.of[KIND_OPTIONS] >= other.of[KIND_OPTIONS];
}

static inline struct spool_position spool_position_latest(struct spool_position a, struct spool_position b)
{
    return (struct spool_position){{size_max(a.of[0], b.of[0]), size_max(a.of[1], b.of[1])}};
}

static inline uint64_t spool_position_total(struct spool_position position)
{
    return position.of[KIND_FLOW] + position.of[KIND_OPTIONS];
}

/* Packs records into sealed IPFIX messages. */
struct spool_writer {
    struct encoder encoder;
    uint64_t epoch;                   /* raise it for a new segment, which then gets the templates again */
    struct out_domain *domain;        /* of the open message */
    struct spool_position start, end; /* of the open message, and of all that is written */
};

/* Whether a record of this size, and its template, fit a message beside a seal. */
bool spool_can_hold(const struct out_template *out_template, size_t record_size);

/* Each record must fit. */
void spool_write(struct spool_writer *writer, const struct out_template *out_template, struct bytes records);
void spool_write_end(struct spool_writer *writer);

struct spool_message {
    uint32_t domain;
    struct spool_position start;
    size_t count;      /* of queued records; 0 if it has only what their readers need */
    struct bytes sets; /* without the seal */
};

/* Takes the next intact message off `data`, and adds the bytes before it to `*damaged`. Unless `data` is
 * `final`, false leaves what may be the start of one. */
bool spool_read(struct bytes *data, bool final, struct spool_message *message, size_t *damaged);

/* Restores the templates that a message brings. Returns the position after its records. */
struct spool_position spool_restore_message(struct output *output, const struct spool_message *message);

/* What a restart needs beside the segments. */
struct checkpoint {
    struct spool_position cursor;  /* all before it is settled */
    struct spool_position written; /* all before it is in files, and needs no template but the checkpoint's */
    struct buffer settled[KIND_COUNT]; /* stretches beyond the cursor, of collectors that were faster */
};

void checkpoint_write(struct buffer *out, const struct output *output, const struct checkpoint *checkpoint);
void checkpoint_free(struct checkpoint *checkpoint);

/* Restores the domains, templates and options. False if the file is damaged. */
MUST_USE bool checkpoint_read(struct bytes file, struct output *output, struct checkpoint *checkpoint);
