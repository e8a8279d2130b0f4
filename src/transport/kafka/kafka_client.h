/* One librdkafka producer or consumer, connected to an event loop. The link and the receiver both use it.
 *
 * Three kinds of thread are involved. The loop's thread owns the client until kafka_client_close, and runs
 * all callbacks in struct kafka_events. The client's own thread (kafka_thread.h) makes the library calls that
 * block, and frees the client after it is closed. The library's threads talk to the brokers, and read
 * `settings` to verify their certificates. */
#pragma once

#include "transport/kafka/kafka_settings.h"
#include "weir/base/arena.h"
#include "weir/base/log.h"

#include <ev.h>
#include <librdkafka/rdkafka.h>

/* The callbacks of the client's owner. */
struct kafka_events {
    /* Receives a delivery report, a message, a rebalance or the result of a commit. It must not close the
     * client or destroy the event. */
    void (*event)(void *owner, rd_kafka_event_t *event);
    /* Called last each time the client wakes up. It may close the client. */
    void (*after_events)(void *owner);
};

enum kafka_health {
    KAFKA_UNKNOWN, /* no answer has decided it yet */
    KAFKA_UP,      /* a broker has answered, and knows the topic */
    KAFKA_DOWN,    /* the topic cannot be reached, and the library keeps trying */
    KAFKA_BROKEN   /* the client cannot recover, and must be replaced */
};

struct kafka_client {
    rd_kafka_t *handle;
    rd_kafka_topic_t *topic;
    rd_kafka_queue_t *queue; /* the library's events */
    /* A consumer's fetched messages, which the owner reads; NULL for a producer. They have their own queue so
     * that events are still handled, and the consumer stays in its group, while the messages wait. When this
     * queue is full, the library stops fetching. */
    rd_kafka_queue_t *messages;
    struct kafka_settings settings; /* a deep copy */
    enum kafka_health health;
    struct problem why; /* why the health is not KAFKA_UP; may be empty for KAFKA_UNKNOWN */

    struct arena arena; /* holds `who` and what `settings` points to */
    const char *who;
    struct ev_loop *loop;
    ev_io wakeup; /* an eventfd, written by the library and by `thread` */
    const struct kafka_events *events;
    void *owner;
    struct log_limit warning_log;
    struct problem last_error;
    bool all_down;            /* the library has reported that all brokers are down */
    bool refused_certificate; /* we refused a broker's certificate, and last_error says why */
    mono_ms probe_started_at; /* 0 unless kafka_client_probe is waiting for an answer */
    struct kafka_thread *thread;
};

/* Starts a client, which connects in the background. It copies `settings`, and `who`, which is the prefix of
 * its log lines. On failure, it returns NULL and fills in `problem`. */
struct kafka_client *kafka_client_new(struct ev_loop *loop, const struct kafka_settings *settings,
                                      const char *who, const struct kafka_events *events, void *owner,
                                      struct problem *problem);

/* Hands the client to its own thread to be closed and freed, and returns at once. A producer discards its
 * undelivered messages. A consumer commits `offsets` before it leaves its group. The call takes ownership of
 * `offsets`, which may be NULL, and must be NULL for a producer. */
void kafka_client_close(struct kafka_client *client, rd_kafka_topic_partition_list_t *offsets);

/* Checks whether the brokers still answer, for an owner that has waited too long for them. The health becomes
 * KAFKA_DOWN unless a broker answers within a few seconds. */
void kafka_client_probe(struct kafka_client *client);

/* Records that a broker has answered and knows the topic. A broken client stays broken. */
void kafka_client_mark_up(struct kafka_client *client);

/* Handles an event and destroys it. The owner calls this for the events in `messages` that are no
 * messages. */
void kafka_client_dispatch(struct kafka_client *client, rd_kafka_event_t *event);

/* Returns the name of the topic, which points into `url`. */
static inline const char *kafka_topic(const struct url *url)
{
    return url->text + url->path;
}
