/* Finds the UDP datagram in a captured frame, and reassembles datagrams that IP has fragmented. */
#pragma once

#include "weir/base/list.h"
#include "weir/base/network/address.h"

struct datagram {
    struct endpoint source;
    struct bytes payload; /* points into the frame or the reader; valid until the next packet_read */
};

enum frame_result {
    FRAME_DATAGRAM, /* the frame holds or completes a datagram */
    FRAME_FRAGMENT, /* the frame holds a fragment that does not complete a datagram */
    FRAME_OTHER,    /* the frame is not UDP over IP */
    FRAME_CUT,      /* bytes are missing, usually because of the capture's snap length */
};

struct packet_reader {
    int link_type;            /* libpcap's DLT_ number */
    struct list reassemblies; /* the datagrams that still lack fragments, oldest first */
    size_t reassembly_count;
    struct reassembly *finished; /* holds the payload that was last returned, if that was reassembled */
    uint64_t abandoned;          /* the number of fragmented datagrams that were never completed */
};

/* Prepares a reader. Returns false if the link type is not supported. */
MUST_USE bool packet_reader_init(struct packet_reader *reader, int link_type);

/* Parses one frame. `datagram` is valid only with FRAME_DATAGRAM. `now` is the time of the frame, by which
 * incomplete datagrams expire. Checksums are not verified. */
enum frame_result packet_read(struct packet_reader *reader, struct bytes frame, mono_ms now,
                              struct datagram *datagram);

/* Frees the reader's memory, and counts the datagrams that are still incomplete as abandoned. It may be
 * called more than once. */
void packet_reader_finish(struct packet_reader *reader);
