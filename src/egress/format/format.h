/* The operations of an output format. The rest of egress calls them, and never asks which format it has.
 *
 * To add a format, write a file that fills in a struct format_ops, declare that below, and give it a row in
 * format.c. A row in OUTPUT_FORMATS (weir/wire/protocol/output_format.h) makes the configuration accept it.
 */
#pragma once

#include "weir/egress/output.h"

struct run;
struct template_encoding;
struct writer;

/* How a format with sets writes the parts of a message. writer.c calls these. */
struct set_ops {
    size_t overhead; /* the most that a message with one set adds to the records in it */

    /* Completes writer->header, and begins a message with it in the encoder. */
    void (*write_header)(struct writer *writer);
    /* Writes the template record, which has encoding.wire_size bytes. */
    void (*write_template)(uint8_t *to, const struct out_template *out_template);
    /* Returns the records as they go into a set. The result is valid until the next call. */
    struct bytes (*encode_records)(struct writer *writer, const struct out_template *out_template,
                                   struct bytes records, size_t count);
};

struct format_ops {
    const char *title; /* for the log */
    /* Collectors let templates expire on any transport. Templates are then always refreshed, and the ID of an
     * unused one stays reserved for a while. */
    bool templates_expire;
    /* The sequence number skips one for this many dropped records, rounded up. */
    uint32_t drops_per_sequence_number;
    /* A template counts against its exporter's limit with this many times the memory of its layout. */
    size_t layout_cost_factor;

    /* Completes the `encoding` for a new template of the domain. Returns false without memory. */
    bool (*prepare_template)(struct template_encoding *encoding, const struct out_domain *domain,
                             struct layout *layout);
    /* Returns a generous guess at the bytes that `count` records of `size` bytes in all take in messages. */
    size_t (*estimate_size)(const struct out_template *out_template, size_t size, size_t count);

    /* Sends what the collector must know about the domain. It is called before the domain's first records go
     * to a collector, and then at each refresh interval if the collector gets refreshes. */
    void (*refresh)(struct writer *writer);
    /* Sends the run's records, and passes each of them to writer_track, even one that cannot be sent. */
    void (*put_run)(struct writer *writer, struct run *run);
    /* Sends one options record that is not in the queue. Returns false if it cannot be sent. */
    bool (*put_options)(struct writer *writer, struct out_template *out_template, struct bytes record);

    /* Sends the templates that the session lacks. It is NULL in a format without templates. */
    void (*put_new_templates)(struct writer *writer);
    /* Sends one template, unless it fits no message. It is NULL in a format without templates. */
    void (*put_template)(struct writer *writer, const struct out_template *out_template);
    /* Withdraws a template that the session has been sent. It is NULL in a format without withdrawals. */
    void (*put_withdrawal)(struct writer *writer, const struct out_template *out_template);

    /* Does the work of out_template_preview. It is NULL in a format that carries every field unchanged. */
    struct layout *(*preview)(const struct out_template *out_template, struct bytes *records,
                              struct instant now, struct buffer *scratch);

    /* Only a format that uses the functions of sets.h fills this in. */
    struct set_ops sets;
};

extern const struct format_ops format_ipfix;
extern const struct format_ops format_netflow9;
extern const struct format_ops format_json;

/* Returns the operations of the format. They are static. */
const struct format_ops *format_ops_of(enum output_format format);
