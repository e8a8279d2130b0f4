/* Raw sockets have no ports for the kernel to guard. The names of abstract sockets do it among weirs. */
#pragma once

#include "weir/base/network/address.h"

/* Returns a descriptor that holds the port at this address until it is closed, or -1 with errno. An address
 * of all zeros stands for every one of its family; no address, for the port of an outgoing association. */
int sctp_port_lock(const struct ip_address *address, uint16_t port);
