/* Live records as JSON lines. Workers write them into a bounded buffer, at a bounded rate, and never wait for
 * the reader. */
#pragma once

#include "weir/daemon/common/loaded_config.h"
#include "weir/route/router.h"

enum { TAPS_MAX = 8 };

struct tap_request {
    const char *match, *output; /* empty for every record, and for records as received */
    uint64_t count;             /* 0: no end */
    struct ev_loop *loop;
    ev_async *wakeup; /* rung when there is something to take */
};

/* NULL with the cause. */
struct tap *tap_new(struct loaded_config *loaded, const struct tap_request *request, struct problem *problem);

/* It must have left every tap point. */
void tap_free(struct tap *tap);

/* Swaps the lines for the empty buffer, and adds the records left out since the last call. False after the
 * last line. */
bool tap_take(struct tap *tap, struct buffer *lines, uint64_t *lost);

/* Where one worker's records pass the taps. All zeros has none. */
struct tap_point {
    struct tap *taps[TAPS_MAX];
    size_t count;
    struct router *router;
    const struct config *config;
    struct buffer lines;
};

void tap_point_connect(struct tap_point *point, struct router *router, const struct config *config);
void tap_point_add(struct tap_point *point, struct tap *tap);
void tap_point_remove(struct tap_point *point, struct tap *tap);
void tap_point_free(struct tap_point *point);
