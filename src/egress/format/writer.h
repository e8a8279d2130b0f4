/* Writes the messages of one domain for one collector: headers, sequence numbers and sets. */
#pragma once

#include "egress/state.h"

struct writer {
    struct collector *collector;
    struct encoder *encoder;
    struct out_domain *domain;
    struct domain_session *session;
    struct header header;
    size_t size, limit, overhead;
    bool has_data; /* the open message does */
    bool expendable;
    size_t capacity;        /* of the open standalone message */
    bool has_all_templates; /* it has every template of the domain */
    size_t open_in_flight;  /* the offset of its first flight */
};

struct writer writer_for(struct collector *collector, struct out_domain *domain);

static inline bool writer_is_netflow9(const struct writer *writer)
{
    return writer->header.version == VERSION_NETFLOW9;
}

static inline size_t size_on_wire(const struct out_template *out_template, size_t record_size)
{
    return out_template->netflow9.transform ? out_template->netflow9.transform->to->min_length : record_size;
}

/* Each ends the open message, if there is one. Its flights then know where it ends. */
void writer_begin_message(struct writer *writer);
void writer_end_message(struct writer *writer);

/* Only flows may be given up on, so on such a link they share a message with nothing else. */
void writer_set_expendable(struct writer *writer, bool expendable);

/* Returns the room for the set, in a new message if `needed` does not fit the open one. What fits no
 * message of the usual size goes alone in a larger one. */
size_t writer_make_room(struct writer *writer, uint16_t set_id, size_t needed);

/* 0 if the template, and a record of this size, can go; else 1 + the reason for dropping it. */
uint8_t writer_obstacle(const struct writer *writer, const struct out_template *out_template,
                        size_t record_size);

/* These two need their room made first. */
void writer_put_records(struct writer *writer, const struct out_template *out_template, struct bytes records,
                        size_t count);
void writer_add_template(struct writer *writer, const struct out_template *out_template);

/* Makes its own room, and leaves out what cannot go. */
void writer_put_template(struct writer *writer, const struct out_template *out_template);

/* standalone.c. The first returns the room for records of the template, which is enough for this one, in a
 * message that has what it needs; or 0 if none can hold it. The second repeats the options that messages do
 * not carry anyway. */
size_t self_contained_make_room(struct writer *writer, struct out_template *out_template,
                                struct bytes record);
void self_contained_refresh(struct writer *writer);

/* json_messages.c. The first gives false for a record that is too large. The second sends nothing, as JSON
 * has each record once; it learns the types that the cache knows. */
bool json_put_message(struct writer *writer, const struct out_template *out_template, struct bytes record);
void json_refresh(struct writer *writer);
