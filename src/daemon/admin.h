/* The daemon's end of the admin socket, served on the main thread. admin_protocol.h has the protocol. */
#pragma once

#include "weir/base/problem.h"

struct daemon;

/* Creates the configured socket and starts to accept clients. Returns NULL and sets `problem` on failure. */
struct admin *admin_open(struct daemon *daemon, struct problem *problem);

/* Ends every tap, disconnects the clients and removes the socket's file. The workers must still exist.
 * Accepts NULL. */
void admin_close(struct admin *admin);
