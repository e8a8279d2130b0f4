/* Decodes one message in its session: its templates, its data sets and its sequence number. */
#pragma once

#include "weir/ingest/ingest.h"

/* Decodes a parsed message. If it returns a reason, no set was used, and the caller reports the rejection. */
MUST_USE enum reject decode_message(struct session *session, const struct message *message);
