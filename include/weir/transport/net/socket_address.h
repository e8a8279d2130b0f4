/* Addresses as the socket calls take them, and the look-up of the addresses of a host. */
#pragma once

#include "weir/base/network/url.h"

#include <netinet/in.h>
#include <sys/socket.h>

union socket_address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

/* Returns the length to pass to a socket call together with `address`. */
static inline socklen_t socket_address_len(const union socket_address *address)
{
    return address->any.sa_family == AF_INET ? sizeof address->v4 : sizeof address->v6;
}

/* Converts a socket address to an endpoint. An IPv4 peer of a dual-stack socket comes out as IPv4. */
struct endpoint socket_endpoint(const union socket_address *address);

/* Converts an IP address and a port to a socket address. */
union socket_address socket_address_of(const struct ip_address *ip, uint16_t port);

enum { ADDRESSES_MAX = 16 };

struct address_list {
    union socket_address addresses[ADDRESSES_MAX];
    size_t count;
};

/* Returns the index of `address` in the list, or list->count if it is not there. */
size_t address_list_find(const struct address_list *list, const union socket_address *address);

/* Fills `list` with the addresses of `host`. It blocks on DNS unless `numeric_only` is set, so code on an
 * event loop uses transport/net/resolver.h. After a failure, error_is_shortage(errno) tells whether the cause
 * lies with this host. */
MUST_USE bool socket_resolve(const char *host, uint16_t port, bool numeric_only, struct address_list *list,
                             struct problem *problem);

/* Appends the further addresses of a multi-homed SCTP URL to `list`, as far as there is room. */
void socket_add_further(const struct url *url, struct address_list *list);

/* Fills `list` with the addresses that a listener binds: one for the URL's host, then its further addresses.
 * If the host is a name, the call blocks on DNS, so use it only while a listener starts. */
MUST_USE bool socket_local_addresses(const struct url *url, struct address_list *list,
                                     struct problem *problem);
