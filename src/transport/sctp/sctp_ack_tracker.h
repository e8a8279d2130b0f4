/* Works out which messages an SCTP peer has acknowledged, which no socket option tells.
 *
 * Messages leave in order, so the stack's backlog covers the newest ones. It includes overheads, so this
 * errs only towards "not yet". When the association ends, the stack names what it failed to deliver. */
#pragma once

#include "transport/sctp/sctp_socket.h"
#include "weir/base/buffer.h"
#include "weir/base/network/link.h"

/* All zeros is empty. */
struct sctp_ack_tracker {
    struct buffer entries; /* oldest first, from `first` on */
    size_t first;
    size_t settled;        /* the entries before this one are acknowledged or abandoned */
    uint32_t base_context; /* that of entry 0 */
    size_t outstanding;    /* what the unsettled entries add to the backlog, at least */
    uint64_t abandoned;    /* messages so far */
    uint64_t reported;     /* bytes */
    bool has_new_failures;
};

/* The context to send the next message with. The contexts of other messages must be 0. */
uint32_t sctp_ack_tracker_next_context(const struct sctp_ack_tracker *tracker);

/* `cost` is at most what the message adds to the backlog. False without memory. */
MUST_USE bool sctp_ack_tracker_add(struct sctp_ack_tracker *tracker, struct message_info message,
                                   size_t cost);
void sctp_ack_tracker_note_failure(struct sctp_ack_tracker *tracker, uint32_t context);

/* For a backlog that was read before the socket's notifications were, on an association that lived
 * through both: failures so far were abandonments. */
void sctp_ack_tracker_settle(struct sctp_ack_tracker *tracker, const struct sctp_backlog *backlog);

/* Once the stack has named its failures at the association's end: what precedes them has arrived. */
void sctp_ack_tracker_close(struct sctp_ack_tracker *tracker);

/* Reports the next settled messages that fared alike. */
struct link_progress sctp_ack_tracker_report(struct sctp_ack_tracker *tracker);
void sctp_ack_tracker_free(struct sctp_ack_tracker *tracker);
