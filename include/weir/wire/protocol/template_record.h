/* Reads the template records of any input protocol, and writes those of IPFIX. The field types of NetFlow v9
 * are read as IPFIX elements. */
#pragma once

#include "weir/wire/protocol/message.h"
#include "weir/wire/record/layout.h"

enum {
    FIELD_SPECIFIER_LEN = 4, /* a field's type and length, without an enterprise number */
    ENTERPRISE_BIT = 0x8000, /* in a field's type (RFC 7011 3.2) */
};

/* The faults that the template records of every protocol can have. */
#define TEMPLATE_FAULT_OVERRUN "its fields overrun the set"
#define TEMPLATE_FAULT_NO_MEMORY "out of memory"

enum template_action { TEMPLATE_DEFINE, TEMPLATE_WITHDRAW, TEMPLATE_WITHDRAW_ALL, TEMPLATE_INVALID };

struct template_record {
    enum template_action action;
    enum record_kind kind;
    uint16_t id;
    struct layout *layout; /* with TEMPLATE_DEFINE, else NULL; the caller releases it */
    const char *fault;     /* with TEMPLATE_INVALID: what is wrong, in words for the log */
};

/* Takes the next record off a set of templates, or returns false at its end. An invalid record ends the set,
 * because the start of the next one is unknown. `version` must name a protocol that has templates. */
bool template_record_next(struct set *set, enum version version, struct template_record *record);

/* Appends a template as state files hold it: the set ID, the record's length in four bytes, and the IPFIX
 * template record. */
void template_set_put(struct buffer *out, uint16_t id, const struct layout *layout);

/* Reads what template_set_put wrote. The caller releases the layout. If there is no valid template, it
 * returns NULL and fails the cursor. */
struct layout *template_set_take(struct cursor *cursor, uint16_t *id);

/* Returns the ID of the IPFIX set that carries a template with this layout. */
static inline uint16_t template_set_id(const struct layout *layout)
{
    return layout_kind(layout) == KIND_FLOW ? SET_TEMPLATES : SET_OPTIONS_TEMPLATES;
}

/* Returns the length of the layout's IPFIX template record, without a set header. */
size_t template_record_size(const struct layout *layout);

/* Writes an IPFIX template record. `to` must have room for template_record_size bytes. */
void template_record_write(uint8_t *to, uint16_t id, const struct layout *layout);
