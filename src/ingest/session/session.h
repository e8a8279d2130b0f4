/* The way of a message into its session, for the other modules of the ingest. */
#pragma once

#include "weir/ingest/ingest.h"

/* Returns the session of a sender without a connection, and opens it if it is new. Returns NULL without
 * room. */
struct session *datagram_session(struct ingest *ingest, const struct endpoint *from);

/* Counts and parses a message. If the message is malformed, it reports that and returns false. */
MUST_USE bool message_accept(struct ingest *ingest, const struct peer *peer, struct bytes data,
                             struct message *message);

/* Decodes a parsed message in the datagram session of its sender, or reports why it is rejected. */
void datagram_decode(struct ingest *ingest, const struct peer *peer, const struct message *message);

/* Updates the session's flow rate and expires what is due. It closes a datagram session that has no domain
 * left. */
void session_tick(struct session *session);
