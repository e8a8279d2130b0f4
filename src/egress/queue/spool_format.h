/* What the disk queue's files hold. docs/reference/state.md has the formats. */
#pragma once

#include "egress/queue/spool_ranges.h"
#include "egress/state.h"

/* A place in the disk queue: how many records of each kind came before. */
struct tally_mark {
    uint64_t of[KIND_COUNT];
};

static inline bool mark_reaches(struct tally_mark mark, struct tally_mark other)
{
    return mark.of[KIND_FLOW] >= other.of[KIND_FLOW] && mark.of[KIND_OPTIONS] >= other.of[KIND_OPTIONS];
}

static inline struct tally_mark mark_latest(struct tally_mark a, struct tally_mark b)
{
    return (struct tally_mark){{size_max(a.of[0], b.of[0]), size_max(a.of[1], b.of[1])}};
}

static inline uint64_t mark_total(struct tally_mark mark)
{
    return mark.of[KIND_FLOW] + mark.of[KIND_OPTIONS];
}

/* Packs records into sealed IPFIX messages. */
struct spool_writer {
    struct encoder encoder;
    uint64_t epoch;               /* raise it for a new segment, which then gets the templates again */
    struct out_domain *domain;    /* of the open message */
    struct tally_mark start, end; /* of the open message, and of all that is written */
};

/* Whether a record of this size, and its template, fit a message beside a seal. */
bool spool_can_hold(const struct out_template *format, size_t record_size);

/* Each record must fit. */
void spool_write(struct spool_writer *writer, const struct out_template *format, struct bytes records);
void spool_write_end(struct spool_writer *writer);

struct spool_message {
    uint32_t domain;
    struct tally_mark start;
    size_t count;      /* of queued records; 0 if it has only what their readers need */
    struct bytes sets; /* without the seal */
};

/* Takes the next intact message off `data`, and adds the bytes before it to `*damaged`. Unless `data` is
 * `final`, false leaves what may be the start of one. */
bool spool_read(struct bytes *data, bool final, struct spool_message *message, size_t *damaged);

/* Restores the templates that a message brings. Returns the place after its records. */
struct tally_mark spool_adopt(struct output *output, const struct spool_message *message);

/* What a restart needs beside the segments. */
struct checkpoint {
    struct tally_mark cursor;  /* all before it is settled */
    struct tally_mark written; /* all before it is in files, and needs no template but the checkpoint's */
    struct buffer settled[KIND_COUNT]; /* stretches beyond the cursor, of collectors that were faster */
};

void checkpoint_write(struct buffer *out, const struct output *output, const struct checkpoint *checkpoint);
void checkpoint_free(struct checkpoint *checkpoint);

/* Restores the domains, templates and options. False if the file is damaged. */
MUST_USE bool checkpoint_read(struct bytes file, struct output *output, struct checkpoint *checkpoint);
