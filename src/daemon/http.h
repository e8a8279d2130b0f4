/* The read-only HTTP server for the status page, the metrics, /healthz and /readyz. It runs on the main
 * thread. */
#pragma once

#include "weir/base/problem.h"

struct daemon;

/* Binds the configured address and starts to serve. Returns NULL and sets `problem` on failure. */
struct http *http_open(struct daemon *daemon, struct problem *problem);

/* Closes the socket and all connections. Accepts NULL. */
void http_close(struct http *http);
