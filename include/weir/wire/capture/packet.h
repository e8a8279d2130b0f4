/* Finds the UDP datagram in a captured frame, and puts fragmented ones back together. */
#pragma once

#include "weir/base/list.h"
#include "weir/base/network/address.h"

struct datagram {
    struct endpoint source;
    struct bytes payload; /* valid until the next frame */
};

enum frame_result {
    FRAME_DATAGRAM,
    FRAME_FRAGMENT, /* kept until the rest comes */
    FRAME_OTHER,    /* not UDP */
    FRAME_CUT,      /* the capture's snap length cut it short */
};

struct packet_reader {
    int link_type; /* libpcap's DLT_ number */
    struct list partials;
    size_t partial_count;
    struct partial *finished;
    uint64_t abandoned; /* fragmented datagrams that never became whole */
};

/* False for a link type that it cannot read. */
MUST_USE bool packet_reader_init(struct packet_reader *reader, int link_type);
enum frame_result packet_read(struct packet_reader *reader, struct bytes frame, mono_ms now,
                              struct datagram *datagram);

/* Counts what is still incomplete as abandoned. */
void packet_reader_finish(struct packet_reader *reader);
