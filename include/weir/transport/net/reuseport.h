/* Spreads a listener's peers over the workers with SO_REUSEPORT. Each worker has a socket of its own, and one
 * address always reaches the same socket. */
#pragma once

#include "weir/base/network/address.h"

/* One socket's place in its group. The sockets must be bound in the order of their indices, because the
 * kernel numbers them in that order. */
struct reuseport_group {
    size_t index, count;  /* a count of 0 or 1 means that the socket is in no group */
    bool by_proxy_header; /* UDP: choose by the address in the PROXY header, not the proxy's */
};

/* Returns the index of the socket that `address` reaches in a group of `count`. */
size_t reuseport_index(const struct ip_address *address, size_t count);

/* Makes the kernel choose the socket as reuseport_index does. Call it for the first socket of a group, after
 * bind and, for TCP, after listen. Returns false on failure, and sets errno. */
MUST_USE bool reuseport_attach(int fd, struct reuseport_group reuseport);
