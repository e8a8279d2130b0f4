/* An output's templates. Queued runs hold no reference to their template, so a template without references
 * stays until the queue has passed all its records. Only then is it withdrawn. */
#pragma once

#include "weir/base/list.h"
#include "weir/base/table.h"
#include "weir/egress/output.h"
#include "weir/wire/record/transform.h"

enum template_state {
    TEMPLATE_IN_USE,
    TEMPLATE_UNUSED,    /* it has no references, but records of it may still be queued */
    TEMPLATE_WITHDRAWN, /* its ID stays reserved, because a UDP or NetFlow v9 collector may still know it */
};

/* What the output's format and profile make of a template. A reload does not change it, so queued records go
 * out as the profile that chose their fields wants. */
struct template_encoding {
    const struct format_ops *format; /* the output's, unless it sends a firewall's events as NetFlow v9 */
    enum profile_id profile;
    int rate_field;              /* the field whose rate each message must state in options, or -1 */
    struct transform *transform; /* to records of fixed length; NULL if records need no conversion */
    size_t wire_size;            /* of the template record */
    size_t removed_fields;       /* that the format cannot carry */
    bool no_fields;              /* the format can carry none, so the records are dropped */
};

struct out_template {
    struct out_domain *domain;
    struct layout *layout;
    uint16_t id;
    bool essential; /* see out_template_is_essential */
    bool repeated;  /* its latest records go into every self-contained message */
    bool shares_id; /* it holds its ID in the settings' template_ids */
    enum template_state state;
    size_t references;
    struct template_encoding encoding;
    uint64_t serial; /* the order of announcement within the domain */

    struct template_key {
        uint64_t layout_hash;
        uint32_t domain, wanted_id;
    } key;
    uint64_t id_key; /* the domain's ID and its own */
    struct table_entry by_key, by_id;
    struct list node;       /* in the domain's list, unless it is withdrawn */
    struct list state_node; /* in the output's list of unused or withdrawn templates */
    mono_ms since;          /* when it became unused or withdrawn; see has_lasted */

    /* These three are set when the last reference is released. */
    uint64_t queue_mark, spool_mark;
    uint64_t described_mark; /* the queue's mark at the last record that its options describe */

    struct list cached;       /* its records in the options cache */
    struct list described_by; /* cached options whose scope is this template; they are freed with it */
    size_t queued;            /* records, without those that were found on disk at start */
    size_t in_flight;         /* options records, which may be newer than the cached ones */
    uint64_t last_message;    /* the number of the last self-contained message that holds the template */
};

/* Works like out_template_acquire, for a template of weir's own that must go out in this format. */
struct out_template *template_acquire_in(const struct format_ops *format, struct out_domain *domain,
                                         struct layout *layout);

/* Withdraws the unused templates whose records are gone, and frees those whose IDs may be used again. */
void templates_tick(struct output *output);

/* Frees all templates, which must have been released, and with them the options cache. */
void templates_free(struct output *output);

/* Returns the domain's template with this ID, in any state, or NULL. */
struct out_template *domain_template(const struct out_domain *domain, uint16_t id);

/* Returns the first template with a higher serial, or NULL. The others follow it in the domain's list. */
struct out_template *domain_templates_after(const struct out_domain *domain, uint64_t serial);

/* Returns whether the template is unused, and the records that its options described have all left the queue.
 * Its cached records must then not be sent again. */
bool template_is_obsolete(const struct out_template *out_template);

/* Creates a template that the disk queue held at start. It is unused, and stays until its records are
 * sent. */
void template_restore(struct out_domain *domain, uint16_t id, struct layout *layout);
