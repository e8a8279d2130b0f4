/* Builds IPFIX and NetFlow v9 messages that can each be read alone, as those in a Kafka topic must. Each
 * holds the templates and options that its records need. */
#pragma once

#include "egress/format/writer.h"

/* Makes sure that the open message has what `record` needs, and room for it. Returns the room for records of
 * its template, or 0 if no message can hold the record. */
size_t self_contained_make_room(struct writer *writer, struct out_template *out_template,
                                struct bytes record);

/* Sends the cached options that the messages with flows do not repeat anyway. */
void self_contained_refresh(struct writer *writer);
