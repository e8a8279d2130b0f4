/* Reads flow messages from a pcap, pcapng or IPFIX file (RFC 5655), told apart by content. */
#pragma once

#include "weir/base/network/address.h"

struct capture;

struct captured {
    struct endpoint source; /* no address in an IPFIX file */
    mono_ms time;           /* by the capture's clock; 0 in an IPFIX file */
    struct bytes message;   /* valid until the next call */
};

enum capture_result { CAPTURE_MESSAGE, CAPTURE_END, CAPTURE_ERROR };

/* "-" is standard input. */
struct capture *capture_open(const char *path, struct problem *problem);

/* Whether the file is one transport session, in which templates never expire and can be withdrawn. */
bool capture_is_one_session(const struct capture *capture);

/* Passes over packets that are not UDP, or that are neither flow export nor sFlow. */
MUST_USE enum capture_result capture_next(struct capture *capture, struct captured *next,
                                          struct problem *problem);

/* From 0 to 1; negative if the size is unknown, as of a pipe. */
double capture_share_read(const struct capture *capture);

/* At the end: warns of what was passed over. */
void capture_log_skipped(const struct capture *capture);
void capture_close(struct capture *capture);
