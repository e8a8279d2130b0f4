/* Template records on the wire. Those of NetFlow v9 are read into IPFIX's elements. */
#pragma once

#include "weir/wire/protocol/message.h"
#include "weir/wire/record/layout.h"

enum template_action { TEMPLATE_DEFINE, TEMPLATE_WITHDRAW, TEMPLATE_WITHDRAW_ALL, TEMPLATE_INVALID };

struct template_record {
    enum template_action action;
    enum record_kind kind;
    uint16_t id;
    struct layout *layout; /* TEMPLATE_DEFINE: the caller's to release */
    const char *fault;     /* TEMPLATE_INVALID: what is wrong with it */
};

/* Takes the next record off a set of templates. Nothing follows an invalid one, whose end is unknown. */
bool template_record_next(struct set *set, enum version version, struct template_record *record);

/* A template as state files hold it, after its set's ID and its length in four bytes; and the reverse, which
 * gives NULL and fails the cursor if there is none. */
void template_set_put(struct buffer *out, uint16_t id, const struct layout *layout);
struct layout *template_set_take(struct cursor *cursor, uint16_t *id);

static inline uint16_t template_set_id(const struct layout *layout)
{
    return layout_kind(layout) == KIND_FLOW ? SET_TEMPLATES : SET_OPTIONS_TEMPLATES;
}

size_t template_record_size(const struct layout *layout);
void template_record_write(uint8_t *to, uint16_t id, const struct layout *layout);
