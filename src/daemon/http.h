/* The status page, the metrics and the probes, read-only. */
#pragma once

#include "weir/base/problem.h"

struct daemon;

/* NULL with the cause. */
struct http *http_open(struct daemon *daemon, struct problem *problem);
void http_close(struct http *http);
