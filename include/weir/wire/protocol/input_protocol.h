/* Everything in which the protocols that a listener accepts differ from each other. Other code asks a
 * protocol what it can do, never which one it is.
 *
 * Each protocol fills in one struct input_protocol, in its own file in src/wire/protocol/input/, and has one
 * row in input_protocol.c. A protocol keeps no sessions or templates: the ingest does, by these rules. */
#pragma once

#include "weir/wire/protocol/template_record.h"
#include "weir/wire/record/transform.h"

/* How a protocol sends templates. The body of each of its messages is a series of sets. */
struct template_rules {
    uint16_t set_id;         /* of a set of templates */
    uint16_t options_set_id; /* of a set of options templates */
    /* A template record without fields withdraws the template (RFC 7011 8.1). */
    bool has_withdrawals;
    /* A template also describes the data sets that come before it in the same message. */
    bool apply_to_whole_message;
    /* Reads the rest of a template record into a new `record->layout`, and sets only the element and the
     * length of each field. `size` is the 16-bit number after the template ID. Returns NULL, or the fault in
     * words for the log. The caller checks the cursor afterwards, and releases the layout after a fault. */
    const char *(*read_layout)(struct cursor *cursor, size_t size, struct template_record *record);
};

/* A template that weir defines itself, for a protocol whose exporters send none. */
struct fixed_template {
    uint16_t id;  /* FIRST_TEMPLATE_ID or higher */
    bool derived; /* weir makes up its records, so they do not count as received */
    /* Returns a new reference to the layout, or NULL without memory. */
    struct layout *(*layout_new)(void);
};

/* Takes the records that a protocol without templates finds in a message. */
struct record_sink {
    /* `records` are whole records of the template. They need to be valid only during the call. */
    void (*take)(void *owner, const struct fixed_template *fixed, struct bytes records);
    void *owner;
};

/* What the sequence number in a protocol's header counts. */
enum sequence_unit { SEQUENCE_RECORDS, SEQUENCE_PACKETS };

struct input_protocol {
    const char *name; /* as the status shows it */
    uint16_t version; /* unique and not 0; stands for the protocol in struct header and in state files */

    /* Returns true if a message of this protocol starts with these MESSAGE_START_LEN bytes. */
    bool (*identify)(const uint8_t *start);

    /* Finds the length of a message in a byte stream from its first MESSAGE_START_LEN bytes. It is NULL if
     * the protocol comes only in datagrams. */
    enum reject (*frame)(const uint8_t *start, size_t *length);

    /* Messages do not state their length. `frame` then gives the length of the header, and sets follow until
     * the next header starts. */
    bool open_ended;

    /* Reads a message from its first byte, and checks that its lengths add up. It fills in `body`, `length`
     * and the header, except for the version. */
    enum reject (*parse)(struct cursor *cursor, struct message *message);

    /* A protocol has exactly one of `templates` and `decode`. */
    const struct template_rules *templates;

    /* Hands the records of a parsed message to the sink, and returns how many the exporter sent. `*state` is
     * kept for the protocol from one message of an observation domain to the next, and starts as 0. */
    uint32_t (*decode)(const struct message *message, uint32_t *state, struct record_sink sink);

    /* Makes the conversion of a template's records (see convert.h), or returns NULL without memory. Equal
     * layouts share the result, so only a protocol with fixed templates may look at `template_id`. */
    struct transform *(*conversion_new)(struct layout *layout, uint16_t template_id, bool boot_time_known);

    /* Uptimes in flow records count from a boot time that the exporter may state in an options record. */
    bool boot_time_in_options;

    enum sequence_unit sequence_unit;

    /* Returns true if the exporter booted between two of its messages, which ends its templates. It is NULL
     * if the headers cannot show that, or if the protocol has no templates to lose. */
    bool (*booted_between)(const struct header *earlier, const struct header *later);
};

/* Returns the protocol of the message that starts with these MESSAGE_START_LEN bytes, or NULL. */
const struct input_protocol *input_protocol_identify(const uint8_t *start);

/* Returns the protocol with this `version`, or NULL. */
const struct input_protocol *input_protocol_of(uint32_t version);
