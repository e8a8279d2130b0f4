/* Works out which messages an SCTP peer has acknowledged, because no socket option tells that.
 *
 * Messages leave in the order in which they were sent, so the stack's backlog consists of the newest ones,
 * and all older ones are acknowledged. The backlog includes the stack's overhead, so the tracker may report a
 * message late, but never early. When the association ends, the stack reports each message that it failed to
 * deliver, by the context number that the message was sent with.
 *
 * A message is "settled" once it is known to be acknowledged or abandoned. */
#pragma once

#include "transport/sctp/sctp_socket.h"
#include "weir/base/buffer.h"
#include "weir/base/network/link.h"

/* A tracker that is all zeros is empty and ready for use. */
struct sctp_ack_tracker {
    struct buffer entries; /* one for each message, oldest first */
    size_t first;          /* the index of the first entry that has not been reported */
    size_t settled;        /* the index of the first entry that is not settled */
    uint32_t base_context; /* the context of entry 0 */
    size_t outstanding;    /* the least that the unsettled entries add to the backlog */
    uint64_t abandoned;    /* the messages abandoned so far */
    uint64_t reported;     /* the bytes reported so far */
    bool has_new_failures;
};

/* Returns the context to send the next message with; it is never 0. Messages that the tracker does not
 * follow, such as those of the DTLS handshake, must have context 0. */
uint32_t sctp_ack_tracker_next_context(const struct sctp_ack_tracker *tracker);

/* Records a message that the socket has taken. `cost` must not exceed the bytes that the message adds to the
 * backlog. Returns false if memory runs out. */
MUST_USE bool sctp_ack_tracker_add(struct sctp_ack_tracker *tracker, struct message_info message,
                                   size_t cost);

/* Records that the stack could not deliver the message with this context. An unknown context is ignored. */
void sctp_ack_tracker_note_failure(struct sctp_ack_tracker *tracker, uint32_t context);

/* Settles the messages that have left the backlog. First read `backlog`, then note the failures from all the
 * socket's notifications, then call this. The association must have been alive throughout, so that an
 * expendable message can only have failed by being abandoned. */
void sctp_ack_tracker_settle(struct sctp_ack_tracker *tracker, const struct sctp_backlog *backlog);

/* Call this after the association has ended and all its failures are noted. It settles the messages before
 * the first failed one, because they have arrived. */
void sctp_ack_tracker_close(struct sctp_ack_tracker *tracker);

/* Reports the next settled messages that have the same outcome: all acknowledged, or all abandoned. The
 * result has `more` set if further settled messages remain. */
struct link_progress sctp_ack_tracker_report(struct sctp_ack_tracker *tracker);

/* Frees the entries, and leaves the tracker empty and ready for use. */
void sctp_ack_tracker_free(struct sctp_ack_tracker *tracker);
