/* Socket chores that the transports share. All sockets are non-blocking. */
#pragma once

#include "weir/base/network/url.h"

#include <ev.h>
#include <netinet/in.h>
#include <sys/socket.h>

struct receiver_settings;

union socket_address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

static inline socklen_t socket_address_len(const union socket_address *address)
{
    return address->any.sa_family == AF_INET ? sizeof address->v4 : sizeof address->v6;
}

/* An IPv4 peer of a dual-stack socket comes out as IPv4. */
struct endpoint socket_endpoint(const union socket_address *address);

/* Binds, unless there is no address. False with errno, which the second puts in words. */
MUST_USE bool socket_send_from(int fd, const struct ip_address *source, uint16_t port);
struct label socket_explain_connect(int error, const struct ip_address *source);

enum { ADDRESSES_MAX = 16 };

struct address_list {
    union socket_address addresses[ADDRESSES_MAX];
    size_t count;
};

/* Its index, or the count. */
size_t address_list_find(const struct address_list *list, const union socket_address *address);

/* Blocks on DNS, unless `numeric_only`. After a failure, errno tells whether a shortage was the cause. */
MUST_USE bool socket_resolve(const char *host, uint16_t port, bool numeric_only, struct address_list *list,
                             struct problem *problem);

/* Adds the URL's further addresses. */
void socket_add_further(const struct url *url, struct address_list *list);

/* The addresses that a listener binds. For a name it waits for DNS, so it is for start-up. */
MUST_USE bool socket_local_addresses(const struct url *url, struct address_list *list,
                                     struct problem *problem);

/* A socket bound to the listener's URL, or -1. */
int socket_bind(const struct receiver_settings *settings, int type, struct problem *problem);
void socket_explain_bind(int error, const struct url *url, struct problem *problem);

/* As large as the system allows: only a privileged process may go beyond net.core.rmem_max. */
void socket_widen_receive_buffer(int fd);

bool socket_set(int fd, int level, int option, int value);

/* These append to a message's control buffer, which must have room. The address has 4 or 16 bytes. */
void socket_add_control(struct msghdr *header, int level, int type, const void *value, size_t size);
void socket_add_source(struct msghdr *header, struct bytes address);

/* Takes the pending error, or 0. */
int socket_error(int fd);

/* Makes the next close discard what is unsent, and tell the peer so. */
void socket_abort_on_close(int fd);

/* Has the kernel notice a peer that vanished from an idle connection, after about `seconds`. */
void socket_keep_alive(int fd, int seconds);

/* Whether this host is out of descriptors or memory, which passes and says nothing about the peer. */
bool error_is_shortage(int error);

/* strerror in lower case, to stand inside a sentence. */
struct label errno_label(int error);

/* Watches `fd` for `events`, or stops with 0. */
void watch(struct ev_loop *loop, ev_io *watcher, int fd, int events);

/* libev's timers are monotonic, but ev_now is the wall clock: measure with base/clock.h instead. */
void timer_restart(struct ev_loop *loop, ev_timer *timer, mono_ms delay);
