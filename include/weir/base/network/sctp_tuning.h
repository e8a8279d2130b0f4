/* The settings of an SCTP association. The configuration fills them in, and the transport applies them. */
#pragma once

#include "weir/base/clock.h"

#include <stddef.h>

struct sctp_tuning {
    size_t streams;   /* a listener accepts, or a link asks for, this many */
    mono_ms lifetime; /* of flow records on a link; 0 if they are fully reliable */
    mono_ms heartbeat;
    mono_ms rto_initial, rto_min, rto_max;
    size_t retransmissions, path_retransmissions;
};
