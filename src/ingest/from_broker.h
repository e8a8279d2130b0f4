/* Delivers the records of a message that another weir has put into a topic. */
#pragma once

#include "weir/ingest/ingest.h"

/* Delivers records of a self-contained message. `before` is how many records of the message precede these. */
void deliver_broker_records(struct in_template *in_template, const struct header *header,
                            struct bytes records, size_t before);
