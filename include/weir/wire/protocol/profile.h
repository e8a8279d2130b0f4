/* A profile says how one kind of collector reads rates, times, counters and sets. It is only data. The
 * configuration takes defaults from it, the router chooses the fields by it, and the output the messages. */
#pragma once

#include "weir/wire/element/element.h"

enum profile_trait {
    /* Each flow has its rate in samplingInterval, and its times in milliseconds. Nothing else that the
     * exporter has said about sampling goes out. All profiles but `standard` have this trait. */
    PROFILE_RESTATES = 1 << 0,

    /* These say where the collector reads the rate, if it does not read it in the flow. */
    PROFILE_RATE_IN_OPTIONS = 1 << 1,     /* each message with flows starts with their one rate */
    PROFILE_RATE_WITH_ALGORITHM = 1 << 2, /* a second record repeats that rate beside samplingAlgorithm */
    PROFILE_NEW_RATE_ALONE = 1 << 3,      /* a new rate first goes in a message without flows */

    PROFILE_ADDS_DELTAS = 1 << 4,     /* a flow without delta counters gets them from its other counters */
    PROFILE_POST_IS_REVERSE = 1 << 5, /* the collector takes the post counters for the other direction */
    PROFILE_POST_IS_FORWARD = 1 << 6, /* the collector lets the post counters overwrite the delta counters */
    PROFILE_LAST_FIELD_WINS = 1 << 7, /* it lets totals and reverse times overwrite the flow's own */
    PROFILE_FIXED_LENGTHS = 1 << 8,   /* it cannot read a field of variable length */
    PROFILE_NO_LISTS = 1 << 9,        /* it cannot read the lists of RFC 6313 */
    PROFILE_IANA_OPTIONS = 1 << 10,   /* it misreads a vendor's field in an options record */
    PROFILE_ONE_SET = 1 << 11,        /* it reads one set a message, and no options or withdrawals */
    PROFILE_NO_UPTIMES = 1 << 12,     /* in NetFlow v9 too, it reads absolute times if uptimes are absent */
    PROFILE_EVENTS_IN_V9 = 1 << 13,   /* it reads a firewall's events only from NetFlow v9 */
    PROFILE_EXPIRES_TEMPLATES = 1 << 14, /* it lets templates expire on reliable transports too */
    PROFILE_NO_REPEATS = 1 << 15, /* it misreads an element that is repeated beside a variable length */
};

/* Which lengths of a field the collector reads correctly. */
enum profile_widths {
    WIDTHS_ANY,      /* a number may have up to 8 bytes */
    WIDTHS_REDUCED,  /* a field may be shorter than its type, but not longer, and not empty */
    WIDTHS_REGISTRY, /* the collector ignores the template's lengths, and uses those of the types */
};

/* How the collector tells exporters apart. */
enum profile_exporters { EXPORTERS_BY_ANY, EXPORTERS_BY_SOURCE, EXPORTERS_BY_ORIGIN, EXPORTERS_BY_FIELD };

struct element_range {
    element_id first, last;
};

struct element_width {
    element_id element;
    uint16_t width;
};

/* Each list ends with an item of zeros. */
struct profile {
    unsigned traits; /* enum profile_trait */
    enum profile_exporters exporters;
    enum profile_widths widths;
    const struct element_width *exact_widths; /* NULL, or the elements that it reads at one width only */
    /* NULL, or the elements that it knows. It refuses a template with any other. */
    const struct element_range *known, *known_in_netflow9;
    size_t message_bytes, message_records; /* the most that it reads in one message; 0 for no limit */
};

/* Each row has the enum name, and the value of the key `profile`. The first is the default. */
#define PROFILES(X)                     \
    X(PROFILE_STANDARD, "standard")     \
    X(PROFILE_NFCAPD, "nfcapd")         \
    X(PROFILE_NFACCTD, "nfacctd")       \
    X(PROFILE_FASTNETMON, "fastnetmon") \
    X(PROFILE_GOFLOW2, "goflow2")       \
    X(PROFILE_LOGSTASH, "logstash")     \
    X(PROFILE_GO_IPFIX, "go-ipfix")

enum profile_id {
#define X(id, name) id,
    PROFILES(X)
#undef X
        PROFILE_COUNT
};

/* The values of the key `profile`, by enum profile_id. NULL follows the last. */
extern const char *const profile_names[PROFILE_COUNT + 1];

extern const struct profile profiles[PROFILE_COUNT];

/* Returns whether the profile has the trait. */
static inline bool profile_has(enum profile_id id, enum profile_trait trait)
{
    return profiles[id].traits & trait;
}
