/* The settings of an SCTP association. The configuration fills them in, and the transport applies them. */
#pragma once

#include "weir/base/clock.h"

#include <stddef.h>

struct sctp_tuning {
    size_t streams;    /* how many streams a listener accepts, or a link asks for */
    mono_ms lifetime;  /* how long a link tries to deliver flow records; 0 for full reliability */
    mono_ms heartbeat; /* the interval between heartbeats */
    mono_ms rto_initial, rto_min, rto_max;        /* the retransmission timeout */
    size_t retransmissions, path_retransmissions; /* the limits for the association and for one path */
};
