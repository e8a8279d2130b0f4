/* Writes and reads the key and the headers of a Kafka message. The key names the exporter, and the headers
 * carry struct message_meta. All are text. Messages stay in a topic across releases of weir, so the meaning
 * of the key and of each header must never change. */
#pragma once

#include "weir/base/network/address.h"
#include "weir/base/network/message_meta.h"

#include <librdkafka/rdkafka.h>

/* Returns the exporter's address as text, or "none" if there is no address. Every message needs a key, or the
 * messages would be spread over the partitions and lose their order. */
struct label kafka_make_key(const struct ip_address *exporter);

/* Returns new headers for a message with this value; the caller owns them. Returns NULL if `meta` holds
 * nothing that needs a header. */
rd_kafka_headers_t *kafka_make_headers(struct message_meta meta, struct bytes value);

/* Returns the address in the message's key, or an address of length 0 if the key is no address. */
struct ip_address kafka_read_exporter(const rd_kafka_message_t *message);

/* Returns what the message's headers say, and sets `damaged` if its checksum is wrong. A header that is
 * missing or invalid is ignored. */
struct message_meta kafka_read_meta(const rd_kafka_message_t *message);
