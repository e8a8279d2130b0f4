/* One librdkafka producer or consumer, joined to an event loop. The library's calls that block are made by a
 * thread of the client's own, which also outlives it to close it. */
#pragma once

#include "transport/kafka/kafka_settings.h"
#include "weir/base/arena.h"
#include "weir/base/log.h"
#include "weir/base/network/message_meta.h"

#include <ev.h>
#include <librdkafka/rdkafka.h>

/* None may close the client, but for `served`, which comes last in each turn. */
struct kafka_events {
    /* Delivery reports, messages, rebalances and the results of commits. */
    void (*event)(void *owner, rd_kafka_event_t *event);
    void (*after_events)(void *owner);
};

enum kafka_health {
    KAFKA_UNKNOWN,
    KAFKA_UP,    /* a broker has answered, and knows the topic */
    KAFKA_DOWN,  /* the library goes on trying */
    KAFKA_BROKEN /* for good */
};

struct kafka_client {
    rd_kafka_t *handle;
    rd_kafka_topic_t *topic;
    rd_kafka_queue_t *queue; /* of its events */
    /* A consumer's, for its owner to read. They are apart from the events, so that it stays in its group
     * while they wait. Once this queue is full, the library stops fetching. */
    rd_kafka_queue_t *messages;
    struct kafka_settings settings; /* a copy */
    enum kafka_health health;
    struct problem why; /* unless it is well; may be empty while that is unknown */

    struct arena arena;
    const char *who;
    struct ev_loop *loop;
    ev_io wakeup;
    const struct kafka_events *events;
    void *owner;
    struct log_limit warning_log;
    struct problem last_error;
    bool all_down, refused_certificate; /* the second, a broker's certificate */
    mono_ms probe_started_at;           /* or 0 */
    struct kafka_thread *thread;
};

/* `who` is for the log. NULL with the cause. */
struct kafka_client *kafka_client_new(struct ev_loop *loop, const struct kafka_settings *settings,
                                      const char *who, const struct kafka_events *events, void *owner,
                                      struct problem *problem);

/* Returns at once. Takes over the offsets, which may be NULL, and commits them before it leaves its group. */
void kafka_client_close(struct kafka_client *client, rd_kafka_topic_partition_list_t *offsets);

/* For an owner that has waited in vain: the client is ill, unless a broker answers within seconds. */
void kafka_client_probe(struct kafka_client *client);

/* A broker has answered, and knows the topic. */
void kafka_client_mark_up(struct kafka_client *client);

/* For an event that is among the messages; destroys it. */
void kafka_client_dispatch(struct kafka_client *client, rd_kafka_event_t *event);

static inline const char *kafka_topic(const struct url *url)
{
    return url->text + url->path;
}

/* kafka_settings.c. The settings must outlive the handle. Without `connects` it has no broker. NULL with the
 * cause. */
rd_kafka_t *kafka_handle_new(const struct kafka_settings *settings, bool connects, struct problem *problem);

/* The library's text, without the secrets. */
struct problem kafka_hide_secrets(const struct kafka_settings *settings, const char *text);

/* Equal for settings that make the same client. */
uint64_t kafka_fingerprint(const struct kafka_settings *settings);

/* kafka_tls.c. The library reads two files in memory when the handle is made; close them after that. */
enum { KAFKA_TLS_FILES = 2 };
MUST_USE bool kafka_tls_apply(rd_kafka_conf_t *conf, const struct credentials *credentials,
                              int files[KAFKA_TLS_FILES], struct problem *problem);

/* kafka_envelope.c: a message's key and headers. The second gives NULL for an empty postmark. */
struct label kafka_make_key(const struct ip_address *exporter);
rd_kafka_headers_t *kafka_make_headers(struct message_meta meta, struct bytes value);
struct ip_address kafka_read_exporter(const rd_kafka_message_t *message);
struct message_meta kafka_read_meta(const rd_kafka_message_t *message);
