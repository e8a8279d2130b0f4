/* Shows live records as JSON lines, for `weir tap`. The main thread owns a tap and reads from it. All workers
 * write into its buffer, up to a limited size and rate, and never wait for the reader. */
#pragma once

#include "weir/daemon/common/loaded_config.h"
#include "weir/route/router.h"

#include <ev.h>

enum { TAPS_MAX = 8 };

struct tap_request {
    const char *match;    /* an expression; empty for every record */
    const char *output;   /* the output whose records are wanted; empty for records as received */
    uint64_t count;       /* how many records are wanted; 0 for no end */
    struct ev_loop *loop; /* the reader's */
    ev_async *wakeup;     /* sent to that loop when there are lines to take */
};

/* Copies the request's strings, and takes a reference to `loaded`. Returns NULL and sets `problem` if the
 * expression or the output's name is wrong. */
struct tap *tap_new(struct loaded_config *loaded, const struct tap_request *request, struct problem *problem);

/* The tap must have been removed from every tap point. Accepts NULL. */
void tap_free(struct tap *tap);

/* Moves the waiting lines into `lines`, which must be empty. Adds to `*lost` the records that were left out
 * since the last call. Returns false if no more lines will come. */
bool tap_take(struct tap *tap, struct buffer *lines, uint64_t *lost);

/* Where one worker's records pass the taps. It starts as all zeros. The main thread changes it only while it
 * holds the worker. */
struct tap_point {
    struct tap *taps[TAPS_MAX];
    size_t count;
    struct router *router;
    const struct config *config;
    struct buffer lines; /* reused for each batch */
};

/* Attaches the point to the worker's router. Call it for each new router, and before the first tap is
 * added. */
void tap_point_connect(struct tap_point *point, struct router *router, const struct config *config);

/* Adds a tap, which stays the caller's. The point must have fewer than TAPS_MAX. */
void tap_point_add(struct tap_point *point, struct tap *tap);

/* Removes a tap. Once the last one is gone, the router no longer calls the point. */
void tap_point_remove(struct tap_point *point, struct tap *tap);

/* Frees the point's buffer, but not its taps. */
void tap_point_free(struct tap_point *point);
