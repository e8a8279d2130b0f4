/* The formats that an output can send, with the traits that the configuration and the daemon need to know.
 * The code that writes each format is in src/egress/format/. */
#pragma once

#include <stdbool.h>

enum format_trait {
    FORMAT_FITS_FILES = 1 << 0,     /* it can be written to file:// */
    FORMAT_NEEDS_BROKER = 1 << 1,   /* its messages have no framing, so only a broker can carry them */
    FORMAT_NAMES_ELEMENTS = 1 << 2, /* it writes the names of elements, and so needs the dictionary */
    FORMAT_NAMES_EXPORTER = 1 << 3, /* each record names its exporter, so `domains` defaults to keep */
    FORMAT_HAS_OWN_UPTIME = 1 << 4, /* its header has weir's uptime, so it cannot carry an exporter's */
    FORMAT_SHOWS_RATE = 1 << 5,     /* it writes each flow's sampling rate, which is queued with the flow */
    FORMAT_LACKS_DOMAIN_SCOPE = 1 << 6, /* an options record can only be about the domain that it is in */
};

/* Each row has the enum name, the value of the key `format`, and the traits. The first is the default. */
#define OUTPUT_FORMATS(X)                                                             \
    X(FORMAT_IPFIX, "ipfix", FORMAT_FITS_FILES)                                       \
    X(FORMAT_NETFLOW9, "netflow9", FORMAT_HAS_OWN_UPTIME | FORMAT_LACKS_DOMAIN_SCOPE) \
    X(FORMAT_JSON, "json",                                                            \
      FORMAT_NEEDS_BROKER | FORMAT_NAMES_ELEMENTS | FORMAT_NAMES_EXPORTER | FORMAT_SHOWS_RATE)

enum output_format {
#define X(id, name, traits) id,
    OUTPUT_FORMATS(X)
#undef X
        FORMAT_COUNT
};

/* The values of the key `format`, by enum output_format. NULL follows the last. */
extern const char *const output_format_names[FORMAT_COUNT + 1];

/* Returns whether the format has the trait. */
bool format_has(enum output_format format, enum format_trait trait);
