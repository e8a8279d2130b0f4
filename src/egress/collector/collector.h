/* One collector of an output, and the state machine of its link: connecting, backoff, probation and
 * stalls. */
#pragma once

#include "weir/base/list.h"
#include "weir/base/log.h"
#include "weir/egress/output.h"
#include "weir/wire/protocol/encoder.h"

enum collector_state {
    COLLECTOR_DOWN,
    COLLECTOR_CONNECTING,
    COLLECTOR_SETTLING,  /* the link is open, but the peer may still refuse it */
    COLLECTOR_PROBATION, /* it is back after a failure, and gets records only if no other can take them */
    COLLECTOR_READY,
};

struct collector {
    struct output *output;
    size_t index; /* of its slot in the output, and of its reader in the queue */
    struct collector_settings settings;
    struct collector_counters counters;

    enum collector_state state;
    mono_ms since;         /* when the state began; going from probation to ready does not count */
    mono_ms deadline;      /* when the state times out */
    mono_ms up_or_down_at; /* when it last came up or went down */
    bool retired;          /* see output_retire */
    mono_ms backoff;       /* the wait before the next attempt; 0 until an attempt has failed */
    mono_ms next_probe;    /* when compose_probe is next due */
    unsigned stalls;       /* how many sessions in a row ended because it took no bytes */
    bool probe_failed;     /* its health probe has failed, or has not answered yet */
    bool blocked_others;   /* it is on probation because its backlog was filling the shared queue */
    struct problem last_failure;
    struct log_limit log_limit;

    /* The remaining members belong to the sender and the format. */
    uint64_t epoch;          /* rises with each transport session */
    uint64_t export_seconds; /* the Export Time of its latest message */
    uint32_t rate;           /* that its latest message with a rate has stated; see message_rate.h */
    struct encoder encoder;  /* the messages that the link has not taken yet */
    bool blocked;            /* the link takes no more until LINK_WRITABLE */
    uint64_t written;        /* bytes that the link has taken in this session */
    uint64_t acknowledged;   /* bytes of those that the link has finished with */
    mono_ms progress_at;     /* when it last took bytes, or had none waiting */
    mono_ms checked_at;      /* when the link was last asked for its progress */
    bool answering;          /* as in struct link_progress */
    bool reported_full;      /* the log has said that it answers but takes no bytes */
    struct buffer in_flight; /* of struct in_flight_records, in the order of sending */
    size_t first_in_flight;  /* the items before this index are settled */

    struct list refresh_order;  /* its domains, with the one that is due first at the head */
    mono_ms refresh_not_before; /* refreshes have their own pace, so that they never hold up data */
    mono_ms flush_due;          /* when waiting records go out, however few they are */
    int64_t credit;             /* bytes that may go to an unreliable collector at once */
    mono_ms credited_at;
};

/* Returns the collector's bit in masks such as output->serving. */
static inline uint64_t collector_bit(const struct collector *collector)
{
    return 1ULL << collector->index;
}

/* Returns whether the collector could take records. */
static inline bool collector_is_up(const struct collector *collector)
{
    return collector->state == COLLECTOR_PROBATION || collector->state == COLLECTOR_READY;
}

/* Returns whether each of its messages must be readable alone. That is false for a vacant slot. */
static inline bool collector_is_self_contained(const struct collector *collector)
{
    return collector->settings.link && collector->settings.link->self_contained;
}

/* Takes the result of a health probe. An error takes the collector down; NULL lets it connect at once. */
void collector_health(struct collector *collector, const char *probe_error);

/* Takes an event of the collector's link. */
void collector_event(struct collector *collector, enum link_event event);

/* Call it after a reload, so that a shorter `retry` or `failback` applies to the wait in progress. */
void collector_update(struct collector *collector);

/* Does what is due of connecting, probing, timing out and closing. It takes no records from the queue. */
void collector_run(struct collector *collector);

/* Returns when collector_run is next due, or MONO_NEVER. */
mono_ms collector_deadline(const struct collector *collector);

/* Takes the collector down if its link is broken. Call it after using the link. */
void collector_check_link(struct collector *collector);

/* Closes the link without planning another attempt. Unacknowledged records return to the queue. */
void collector_close(struct collector *collector, bool orderly);
