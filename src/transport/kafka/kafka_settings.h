/* The settings of a Kafka client, and the functions that turn them into a librdkafka handle. */
#pragma once

#include "weir/base/network/properties.h"
#include "weir/base/network/url.h"
#include "weir/transport/name_list.h"

#include <librdkafka/rdkafka.h>

struct kafka_settings {
    const struct url *url;
    bool consumes;                         /* true for a consumer, false for a producer */
    bool observes;                         /* the consumer uses a group of its own, and commits nothing */
    struct bytes properties;               /* the librdkafka properties from the configuration */
    const struct credentials *credentials; /* NULL without TLS */
    /* The name that every broker's certificate must carry. If it is NULL or empty, each certificate must
     * carry the host name of its own broker. */
    const char *name;
    struct name_list allow_names; /* if not empty, a certificate must match these instead */
    size_t worker;                /* the worker's index, which keeps group.instance.id unique */
};

/* Creates a producer or a consumer. `settings` must outlive it. Unless `connects` is set, the handle knows no
 * broker, and serves only to check the settings. On failure, it returns NULL and fills in `problem`; if one
 * property is at fault, problem->offset is 1 + its index. */
rd_kafka_t *kafka_handle_new(const struct kafka_settings *settings, bool connects, struct problem *problem);

/* Returns a copy of a text from the library, with "[secret]" in place of the value of each secret
 * property. */
struct problem kafka_hide_secrets(const struct kafka_settings *settings, const char *text);

/* Returns a hash of the settings that a reload can change. If it is unchanged, the client can stay. */
uint64_t kafka_fingerprint(const struct kafka_settings *settings);
