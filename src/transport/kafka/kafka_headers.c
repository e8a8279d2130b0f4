/* Converts between struct message_meta and the key and headers of a Kafka message. */
#include "transport/kafka/kafka_headers.h"

#include "weir/base/table.h"

#include <inttypes.h>
#include <stdio.h>

/* weir adds its own checksum, because the library's (check.crcs) is not usable. On a bad batch, librdkafka
 * 2.0 aborts the process, and 2.14 never gets past that batch. */
#define HEADER_CHECKSUM "weir-checksum"
#define HEADER_DOMAIN "weir-domain"
#define HEADER_REPEATS "weir-repeats"
#define HEADER_STREAM "weir-stream"

struct label kafka_make_key(const struct ip_address *exporter)
{
    return exporter->len ? ip_label(exporter) : (struct label){"none"};
}

static void add_number(rd_kafka_headers_t *headers, const char *name, uint64_t value)
{
    char text[24];
    rd_kafka_header_add(headers, name, -1, text, snprintf(text, sizeof text, "%" PRIu64, value));
}

rd_kafka_headers_t *kafka_make_headers(struct message_meta meta, struct bytes value)
{
    if (!meta.self_contained && !meta.stream)
        return NULL;
    rd_kafka_headers_t *headers = rd_kafka_headers_new(4);
    if (meta.self_contained) {
        add_number(headers, HEADER_DOMAIN, meta.domain);
        add_number(headers, HEADER_REPEATS, meta.repeats);
    }
    add_number(headers, HEADER_STREAM, meta.stream);
    add_number(headers, HEADER_CHECKSUM, hash_bytes(value.data, value.len, 0));
    return headers;
}

/* Returns the bytes as a string. The string is empty if they are too long or contain a zero byte. */
static struct label text_of(const void *data, size_t size)
{
    struct label text = {""};
    if (data && size < sizeof text.text && !memchr(data, 0, size))
        memcpy(text.text, data, size);
    return text;
}

struct ip_address kafka_read_exporter(const rd_kafka_message_t *message)
{
    struct ip_address address;
    return ip_parse(text_of(message->key, message->key_len).text, &address) ? address
                                                                            : (struct ip_address){.len = 0};
}

static bool find_number(const rd_kafka_headers_t *headers, const char *name, uint64_t max, uint64_t *number)
{
    const void *data;
    size_t size;
    return !rd_kafka_header_get_last(headers, name, &data, &size) &&
           text_to_u64(text_of(data, size).text, number) && *number <= max;
}

struct message_meta kafka_read_meta(const rd_kafka_message_t *message)
{
    /* Without our header, the partition serves as the stream: the messages of other producers are in order
     * only within their partition. */
    struct message_meta meta = {.stream = (uint16_t)message->partition};
    rd_kafka_headers_t *headers;
    uint64_t number;
    if (rd_kafka_message_headers(message, &headers))
        return meta;
    if (find_number(headers, HEADER_STREAM, UINT16_MAX, &number))
        meta.stream = (uint16_t)number;
    if (find_number(headers, HEADER_REPEATS, UINT16_MAX, &number))
        meta.repeats = (uint16_t)number;
    if ((meta.self_contained = find_number(headers, HEADER_DOMAIN, UINT32_MAX, &number)))
        meta.domain = (uint32_t)number;
    meta.damaged = find_number(headers, HEADER_CHECKSUM, UINT64_MAX, &number) &&
                   number != hash_bytes(message->payload ? message->payload : "", message->len, 0);
    return meta;
}
