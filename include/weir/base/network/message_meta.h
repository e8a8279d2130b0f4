/* What travels beside a message in a topic, so that the next weir can undo the hop. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct message_meta {
    uint32_t domain;     /* the exporter's own ID for the message's domain */
    uint16_t repeats;    /* how many of its first records are options that have been sent before */
    uint16_t stream;     /* tells apart the senders under one key, each with its own sequence numbers */
    bool self_contained; /* an output made it, so the first two hold; else it is as an exporter wrote it */
    bool damaged;        /* on arrival: it does not match its checksum */
};
