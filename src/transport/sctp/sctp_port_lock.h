/* Keeps two weir processes from using the same SCTP port over raw IP. The kernel cannot do that, because a
 * raw socket has no port. */
#pragma once

#include "weir/base/network/address.h"

/* Returns a descriptor that reserves the port at this address until it is closed. On failure, it returns -1
 * and sets errno. An address of all zeros stands for every address of its family. For the port of an outgoing
 * association, pass an address of length 0. */
int sctp_port_lock(const struct ip_address *address, uint16_t port);
