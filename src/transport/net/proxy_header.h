/* HAProxy's PROXY protocol, version 2. */
#pragma once

#include "weir/base/network/address.h"

/* The first part says how long the whole is; what follows the second is of no use here. */
enum { PROXY_FIXED_LEN = 16, PROXY_USED_LEN = PROXY_FIXED_LEN + 36 };

/* The length of the header that `data` starts with; 0 if it is none, and PROXY_FIXED_LEN while that is
 * unknown. */
size_t proxy_header_length(struct bytes data);

/* `header` has all of it, or its first PROXY_USED_LEN bytes. A proxy that speaks for itself, as in a health
 * check, leaves `*from` as it is. */
MUST_USE bool proxy_header_read(struct bytes header, struct endpoint *from);
