/* A writer puts the messages of one domain into one collector's encoder, and notes which queued records each
 * message holds. It lives on the stack, and its last call must be writer_end_message. */
#pragma once

#include "egress/format/format.h"
#include "egress/ids/templates.h"
#include "weir/wire/protocol/encoder.h"

struct cached_options;

struct writer {
    const struct format_ops *format;
    struct collector *collector;
    struct encoder *encoder;
    struct out_domain *domain;
    struct domain_session *session;
    struct header header;
    size_t size;  /* that a message should stay within */
    size_t limit; /* that a message must stay within */
    const struct profile *profile;

    /* The remaining members describe the open message. */
    bool has_data;          /* as in struct message_info */
    uint32_t rate;          /* that it has stated for its flows, or 0; see message_rate.h */
    bool expendable;        /* as in struct message_info */
    size_t open_in_flight;  /* the offset of its first item in the collector's `in_flight` */
    size_t capacity;        /* if it is self-contained: the size that it may grow to */
    bool has_all_templates; /* if it is self-contained: it holds every template of the domain that fits */
};

/* Returns a writer without an open message. The collector must have a link. */
struct writer writer_for(struct collector *collector, struct out_domain *domain);

/* Ends the open message, if there is one. The records tracked since the last call are settled once the link
 * has acknowledged all bytes up to here. */
void writer_end_message(struct writer *writer);

/* Notes that the next `count` records of the run are in the open message. */
void writer_track(struct writer *writer, struct run *run, struct bytes records, size_t count);

/* Notes that the next record of the run cannot be sent. It is dropped after those before it are settled. */
void writer_track_unsent(struct writer *writer, struct run *run, struct bytes record, enum drop reason);

/* Sends a record from the options cache, and counts it as resent. */
void writer_put_cached(struct writer *writer, struct cached_options *cached);

/* The functions below are only for formats with sets. */

/* Returns the bytes that a queued record of `record_size` takes in a set. */
static inline size_t size_on_wire(const struct out_template *out_template, size_t record_size)
{
    const struct transform *transform = out_template->encoding.transform;
    return transform ? transform->to->min_length : record_size;
}

/* Returns whether the format and the link can carry the template, and a record of it with this size. */
bool writer_can_send(const struct writer *writer, const struct out_template *out_template,
                     size_t record_size);

/* Ends the open message, if there is one, and begins another. */
void writer_begin_message(struct writer *writer);

/* Says whether what comes next may be abandoned, which only flows may. On a partly reliable link, a change
 * ends the open message. */
void writer_set_expendable(struct writer *writer, bool expendable);

/* Makes the next sets go into a message of the template's format. A change ends the open message. */
void writer_set_format(struct writer *writer, const struct out_template *out_template);

/* Returns how many more bytes the set may take in the open message. */
size_t writer_room(const struct writer *writer, uint16_t set_id);

/* Returns how many more records the profile allows in the open message. */
size_t writer_records_left(const struct writer *writer);

/* Returns the room for the set, which is at least `needed`. It begins a new message if the open one is too
 * full. What fits no message of the usual size goes alone in a larger one. */
size_t writer_make_room(struct writer *writer, uint16_t set_id, size_t needed);

/* Adds records to the open message. The caller must have made room for them. */
void writer_add_records(struct writer *writer, const struct out_template *out_template, struct bytes records,
                        size_t count);

/* Adds a template to the open message. The caller must have made room for it. */
void writer_add_template(struct writer *writer, const struct out_template *out_template);
