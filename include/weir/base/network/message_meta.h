/* The metadata that goes with a message through a Kafka topic, in Kafka headers. It lets the weir that reads
 * the topic restore the message as the exporter sent it. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct message_meta {
    uint32_t domain;  /* the Observation Domain ID that the exporter itself used */
    uint16_t repeats; /* how many records at the start are options records that were sent before */
    uint16_t stream;  /* separates senders that share a Kafka key but have their own sequence numbers */
    /* An output of weir built the message, so `domain` and `repeats` are valid. Otherwise the message is
     * exactly as an exporter wrote it. */
    bool self_contained;
    bool damaged; /* set on arrival if the message does not match its checksum */
};
