/* Spreads a listener's peers over one socket for each worker, so that an address always meets the same one.
 */
#pragma once

#include "weir/base/network/address.h"

/* The sockets of a group are bound in the order of their indices. */
struct reuseport_group {
    size_t index, count;  /* a count of 0 or 1 is a socket by itself */
    bool by_proxy_header; /* UDP: by the address in it */
};

size_t reuseport_index(const struct ip_address *address, size_t count);

/* For the first socket of a group, once it is bound and, if TCP, listens. False with errno. */
MUST_USE bool reuseport_attach(int fd, struct reuseport_group reuseport);
