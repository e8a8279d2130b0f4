/* Reads flow messages from a pcap file, a pcapng file or an IPFIX file (RFC 5655). The file's content, not
 * its name, decides which kind it is. */
#pragma once

#include "weir/base/network/address.h"

struct capture;

/* One message from a capture. */
struct captured {
    struct endpoint source; /* the exporter; an IPFIX file gives no address */
    mono_ms time;           /* when the packet was captured; 0 in an IPFIX file */
    struct bytes message;   /* valid until the next call of capture_next */
};

enum capture_result { CAPTURE_MESSAGE, CAPTURE_END, CAPTURE_ERROR };

/* Opens a file, or standard input if `path` is "-". Returns NULL on failure. `path` is not copied, so it must
 * outlive the capture. */
struct capture *capture_open(const char *path, struct problem *problem);

/* Returns true for an IPFIX file. Such a file is one transport session, in which templates never expire and
 * can be withdrawn. */
bool capture_is_one_session(const struct capture *capture);

/* Makes capture_next also return the datagrams for which `is_wanted` is true, whatever they hold. */
void capture_accept_also(struct capture *capture, bool (*is_wanted)(struct bytes datagram));

/* Reads the next message. It skips packets that are not UDP, and datagrams that are neither IPFIX, NetFlow
 * nor sFlow. `problem` is set only with CAPTURE_ERROR. */
MUST_USE enum capture_result capture_next(struct capture *capture, struct captured *next,
                                          struct problem *problem);

/* Returns the fraction of the file that has been read, from 0 to 1. The result is negative if the size is
 * unknown, as it is for a pipe. */
double capture_share_read(const struct capture *capture);

/* Logs a warning for each kind of packet that was skipped. Call it after the last message. */
void capture_log_skipped(const struct capture *capture);

/* Closes the file and frees the capture, which may be NULL. */
void capture_close(struct capture *capture);
