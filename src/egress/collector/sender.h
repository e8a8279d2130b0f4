/* Decides when and how much to send to a collector, and settles records in the queue as the link acknowledges
 * them. */
#pragma once

#include "egress/output_state.h"

/* A collector that takes no bytes for this long is stuck. The time allows for a short delay, and still gets
 * the records to the disk queue within a second. */
#define STUCK_AFTER ((mono_ms)500)

/* Records of one run that are in one message, and are not acknowledged yet. */
struct in_flight_records {
    struct run *run;
    uint64_t end; /* the offset in the session at which their message ends */
    uint32_t size, count;
    bool unsent;         /* they fit no message, and are dropped when their turn to be settled comes */
    uint8_t drop_reason; /* if they are unsent: an enum drop */
    bool cached;         /* they are options that the cache has already */
};

/* Forgets the session and all that was composed for it. The caller must rewind the queue. */
void sender_reset(struct collector *collector);

/* Call it after a reload, so that a shorter refresh interval applies at once. */
void sender_update(struct collector *collector);

/* Starts again after LINK_RENEWED. What the link has not acknowledged is composed again for the new
 * session. */
void sender_renew(struct collector *collector);

/* Call it when the collector begins to serve. It is then sent the templates and options of all its
 * domains. */
void sender_activate(struct collector *collector);

/* Caches the options in flight whose domains have moved to other collectors, since those need them now. */
void sender_cache_moved_options(struct collector *collector);

/* Asks the link for its progress, and settles the records that it has finished with. */
void sender_settle(struct collector *collector);

/* Sends what is already composed and, with `with_data`, what is due from the queue. It may leave the link
 * broken. */
void sender_send(struct collector *collector, bool with_data);

/* Returns when sender_send is next due with the same `with_data`, or MONO_NEVER. */
mono_ms sender_deadline(const struct collector *collector, bool with_data);

/* Returns whether so much waits for the collector that sending should not wait for the next output_run. */
bool sender_has_backlog(const struct collector *collector);

/* Returns whether anything is composed or sent, but not yet acknowledged. */
static inline bool sender_is_waiting(const struct collector *collector)
{
    return collector->acknowledged < collector->written || collector->encoder.bytes.len ||
           collector->in_flight.len;
}

/* Returns when the collector last took bytes, or the present time if it has taken all that it was given. */
static inline mono_ms sender_alive_at(const struct collector *collector)
{
    bool owed = collector->acknowledged < collector->written || collector->blocked;
    return owed ? collector->progress_at : collector->output->now.mono;
}
