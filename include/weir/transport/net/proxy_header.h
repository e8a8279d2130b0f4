/* Parses the header of HAProxy's PROXY protocol, version 2, in which a proxy names the exporter behind it. */
#pragma once

#include "weir/base/network/address.h"

/* The first PROXY_FIXED_LEN bytes give the length of the whole header. weir uses nothing beyond the first
 * PROXY_USED_LEN bytes, which have room for two IPv6 addresses and two ports. */
enum { PROXY_FIXED_LEN = 16, PROXY_USED_LEN = PROXY_FIXED_LEN + 36 };

/* Returns the length of the header that `data` starts with, which may exceed data.len. Returns 0 if the data
 * does not start like a header, and PROXY_FIXED_LEN if it is still too short to tell. */
size_t proxy_header_length(struct bytes data);

/* Sets `*from` to the exporter's address and port, and returns false if the header is invalid. `header` holds
 * the whole header, or at least its first PROXY_USED_LEN bytes. A proxy that speaks for itself, as in a
 * health check, leaves `*from` unchanged. */
MUST_USE bool proxy_header_read(struct bytes header, struct endpoint *from);

/* Removes the header from the start of a datagram, and sets `*from` as proxy_header_read does. Returns false
 * if the datagram has no valid header. */
MUST_USE bool proxy_header_remove(struct bytes *datagram, struct endpoint *from);
