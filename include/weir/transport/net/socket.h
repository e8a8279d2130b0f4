/* Binds sockets and sets their options, for all transports. Every socket of a transport is non-blocking. */
#pragma once

#include "weir/transport/net/errors.h"
#include "weir/transport/net/socket_address.h"
#include "weir/transport/net/watchers.h"

struct receiver_settings;

/* Binds `fd` to the address that it will send from. Does nothing if `source` is empty. A port of 0 lets the
 * kernel choose. Returns false on failure, and sets errno. */
MUST_USE bool socket_send_from(int fd, const struct ip_address *source, uint16_t port);

/* Puts an error of socket_send_from or connect into words for the operator. */
struct label socket_explain_connect(int error, const struct ip_address *source);

/* Returns a new socket that is bound to the listener's URL. `type` is SOCK_DGRAM or SOCK_STREAM, and a stream
 * socket already listens. The caller closes it. Returns -1 on failure, with the cause in `problem`. */
int socket_bind(const struct receiver_settings *settings, int type, struct problem *problem);

/* Puts an error of bind into words for the operator, and sets problem->in_use. */
void socket_explain_bind(int error, const struct url *url, struct problem *problem);

/* Asks for a receive buffer of 16 MiB. Only a privileged process gets more than net.core.rmem_max. */
void socket_widen_receive_buffer(int fd);

/* Sets a socket option whose value is an int. Returns false on failure, and sets errno. */
bool socket_set(int fd, int level, int option, int value);

/* Appends a control message to header->msg_control, which must have room for it. */
void socket_add_control(struct msghdr *header, int level, int type, const void *value, size_t size);

/* Appends the control message that sets the source address of one datagram. `address` has 4 or 16 bytes.
 * header->msg_control must have room for the message. */
void socket_add_source(struct msghdr *header, struct bytes address);

/* Returns the socket's pending error and clears it. Returns 0 if there is none. */
int socket_error(int fd);

/* Makes the next close discard the unsent data, and reset the connection so that the peer knows. */
void socket_abort_on_close(int fd);

/* Makes the kernel notice, after about `seconds`, that the peer of an idle TCP connection has vanished. */
void socket_keep_alive(int fd, int seconds);
