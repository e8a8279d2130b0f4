/* Handles the events of a librdkafka client in the event loop, and decides whether the client is healthy. */
#include "transport/kafka/kafka_client.h"

#include "transport/kafka/kafka_thread.h"
#include "weir/base/list.h"
#include "weir/base/log.h"
#include "weir/transport/net/socket.h"
#include "weir/transport/tls/credentials.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum { EVENTS_PER_TURN = 256, SYSLOG_WARNING = 4, PROBE_TIMEOUT_MS = 4000 };

/* Writes a log line of the library to weir's log. A failed connection also arrives as an error event, so its
 * line is logged only at debug level. */
static void forward_log(struct kafka_client *client, rd_kafka_event_t *event)
{
    const char *facility, *text;
    int level;
    if (rd_kafka_event_log(event, &facility, &text, &level) < 0)
        return;
    if (level <= SYSLOG_WARNING && strcmp(facility, "FAIL") != 0 && strcmp(facility, "SSLCERTVRFY") != 0)
        log_limited(&client->warning_log, clock_now().mono, LOG_LEVEL_WARN, client->who, "librdkafka: %s",
                    kafka_hide_secrets(&client->settings, text).text);
    else if (log_wants(LOG_LEVEL_DEBUG))
        log_line(LOG_LEVEL_DEBUG, "%s: librdkafka: %s", client->who,
                 kafka_hide_secrets(&client->settings, text).text);

    /* Keep the reason why a certificate was refused. The error event that follows says only that the
     * handshake has failed. */
    const char *cause = strcmp(facility, "SSLCERTVRFY") == 0 ? strstr(text, "failed: ") : NULL;
    if (cause) {
        problem_set(&client->last_error, "%s", cause + strlen("failed: "));
        client->refused_certificate = true;
    }
}

/* Records an error event and, unless it is fatal, queries the brokers to learn whether it matters. */
static void note_error(struct kafka_client *client, rd_kafka_event_t *event)
{
    rd_kafka_resp_err_t error = rd_kafka_event_error(event);
    struct problem text = kafka_hide_secrets(&client->settings, rd_kafka_event_error_string(event));
    /* Remove the duration of the attempt, so that a repeated failure has the same text and is logged once. */
    char *timing = strstr(text.text, " (after ");
    if (timing)
        *timing = 0;
    if (rd_kafka_event_error_is_fatal(event) || error == RD_KAFKA_RESP_ERR__FATAL) {
        client->health = KAFKA_BROKEN;
        client->why = text;
        return;
    }
    if (error == RD_KAFKA_RESP_ERR__ALL_BROKERS_DOWN)
        client->all_down = true;
    else if (!client->refused_certificate)
        client->last_error = text;
    if (client->health == KAFKA_UNKNOWN)
        client->why = client->last_error;
    if (client->health == KAFKA_UP && error != RD_KAFKA_RESP_ERR__ALL_BROKERS_DOWN)
        log_limited(&client->warning_log, clock_now().mono, LOG_LEVEL_WARN, client->who, "librdkafka: %s",
                    text.text);
    kafka_thread_query_topic(client->thread);
}

void kafka_client_dispatch(struct kafka_client *client, rd_kafka_event_t *event)
{
    if (rd_kafka_event_type(event) == RD_KAFKA_EVENT_LOG)
        forward_log(client, event);
    else if (rd_kafka_event_type(event) == RD_KAFKA_EVENT_ERROR)
        note_error(client, event);
    else
        client->events->event(client->owner, event);
    rd_kafka_event_destroy(event);
}

void kafka_client_probe(struct kafka_client *client)
{
    if (client->probe_started_at)
        return;
    client->probe_started_at = clock_now().mono;
    kafka_thread_query_topic(client->thread);
}

void kafka_client_mark_up(struct kafka_client *client)
{
    if (client->health == KAFKA_BROKEN)
        return;
    client->health = KAFKA_UP;
    client->all_down = client->refused_certificate = false;
    client->probe_started_at = 0;
    client->why = client->last_error = (struct problem){0};
}

/* Updates the health from the answer to a topic query. A positive error comes from a broker, and a negative
 * one means that no broker answered. No answer alone proves nothing, because a broker may just be far away.
 * An error event alone proves nothing either, because brokers close idle connections. */
static void update_health(struct kafka_client *client, rd_kafka_resp_err_t answer)
{
    if (client->health == KAFKA_BROKEN || answer == RD_KAFKA_RESP_ERR_LEADER_NOT_AVAILABLE)
        return;
    if (!answer) {
        kafka_client_mark_up(client);
    } else if (answer > 0) {
        client->health = KAFKA_DOWN;
        problem_set(&client->why, "topic %s: %s", kafka_topic(client->settings.url),
                    rd_kafka_err2str(answer));
    } else if (client->all_down || client->refused_certificate ||
               (client->probe_started_at &&
                clock_now().mono - client->probe_started_at >= PROBE_TIMEOUT_MS)) {
        client->health = KAFKA_DOWN;
        problem_set(&client->why, *client->last_error.text ? "no broker answers (%s)" : "no broker answers%s",
                    client->last_error.text);
    }
}

/* Handles a limited number of events, and wakes itself again if more may be waiting. */
static void on_wakeup(struct ev_loop *loop, ev_io *wakeup, int events)
{
    (void)loop, (void)events;
    struct kafka_client *client = CONTAINER_OF(wakeup, struct kafka_client, wakeup);
    eventfd_read(wakeup->fd, &(eventfd_t){0});
    size_t count = 0;
    for (rd_kafka_event_t *event; count < EVENTS_PER_TURN && (event = rd_kafka_queue_poll(client->queue, 0));
         count++)
        kafka_client_dispatch(client, event);
    rd_kafka_resp_err_t answer;
    if (count == EVENTS_PER_TURN)
        eventfd_write(wakeup->fd, 1);
    else if (kafka_thread_take_answer(client->thread, &answer))
        update_health(client, answer);
    client->events->after_events(client->owner);
}

/* Has the library write to the eventfd whenever `queue` stops being empty. */
static void wake_loop_for(struct kafka_client *client, rd_kafka_queue_t *queue)
{
    rd_kafka_queue_io_event_enable(queue, client->wakeup.fd, &(eventfd_t){1}, sizeof(eventfd_t));
}

/* The client needs its own copy, because the library's threads read the settings until closing has finished,
 * and the owner may be gone by then. */
static void copy_settings(struct kafka_client *client, const struct kafka_settings *settings)
{
    struct arena *arena = &client->arena;
    struct kafka_settings *own = &client->settings;
    *own = *settings;
    own->url = memcpy(arena_alloc(arena, 1, sizeof *own->url), settings->url, sizeof *own->url);
    if (settings->properties.len)
        own->properties.data = memcpy(arena_alloc(arena, 1, own->properties.len), settings->properties.data,
                                      own->properties.len);
    own->credentials = credentials_ref(settings->credentials);
    own->name = arena_copy(arena, settings->name);
    own->allow_names.names = arena_alloc(arena, own->allow_names.count, sizeof(char *));
    for (size_t i = 0; i < own->allow_names.count; i++)
        own->allow_names.names[i] = arena_copy(arena, settings->allow_names.names[i]);
}

static bool start_client(struct kafka_client *client, struct problem *problem)
{
    if (client->wakeup.fd < 0)
        return FAIL(problem, "%s", errno_label(errno).text);
    if (!(client->handle = kafka_handle_new(&client->settings, true, problem)))
        return false;
    if (client->settings.consumes)
        rd_kafka_poll_set_consumer(client->handle);
    client->queue = client->settings.consumes ? rd_kafka_queue_get_consumer(client->handle)
                                              : rd_kafka_queue_get_main(client->handle);
    wake_loop_for(client, client->queue);
    if (client->settings.consumes)
        wake_loop_for(client, client->messages = rd_kafka_queue_new(client->handle));
    rd_kafka_set_log_queue(client->handle, client->queue);
    if (!(client->topic = rd_kafka_topic_new(client->handle, kafka_topic(client->settings.url), NULL)))
        return FAIL(problem, "%s", rd_kafka_err2str(rd_kafka_last_error()));
    return (client->thread = kafka_thread_start(client)) || FAIL(problem, "cannot start a thread");
}

struct kafka_client *kafka_client_new(struct ev_loop *loop, const struct kafka_settings *settings,
                                      const char *who, const struct kafka_events *events, void *owner,
                                      struct problem *problem)
{
    struct kafka_client *client = malloc(sizeof *client);
    if (!client) {
        problem_set(problem, "out of memory");
        return NULL;
    }
    *client = (struct kafka_client){.loop = loop, .events = events, .owner = owner};
    client->who = arena_copy(&client->arena, who);
    copy_settings(client, settings);
    ev_io_init(&client->wakeup, on_wakeup, eventfd(1, EFD_NONBLOCK | EFD_CLOEXEC), EV_READ);
    if (!start_client(client, problem)) {
        int wakeup = client->wakeup.fd;
        kafka_client_free(client);
        if (wakeup >= 0)
            close(wakeup);
        return NULL;
    }
    ev_io_start(loop, &client->wakeup);
    return client;
}

/* The loop's thread closes the eventfd itself, because libev may still touch the descriptor of a stopped
 * watcher for as long as it is open. */
void kafka_client_close(struct kafka_client *client, rd_kafka_topic_partition_list_t *offsets)
{
    assert(!offsets || client->settings.consumes);
    int wakeup = client->wakeup.fd;
    ev_io_stop(client->loop, &client->wakeup);
    rd_kafka_queue_io_event_enable(client->queue, -1, NULL, 0);
    if (client->messages)
        rd_kafka_queue_io_event_enable(client->messages, -1, NULL, 0);
    /* Discard the undelivered messages, because another producer will send their records again. */
    if (!client->settings.consumes)
        rd_kafka_purge(client->handle,
                       RD_KAFKA_PURGE_F_QUEUE | RD_KAFKA_PURGE_F_INFLIGHT | RD_KAFKA_PURGE_F_NON_BLOCKING);
    kafka_thread_close_client(client->thread, offsets);
    close(wakeup);
}

void kafka_client_free(struct kafka_client *client)
{
    if (client->handle && client->settings.consumes)
        rd_kafka_consumer_close(client->handle);
    if (client->topic)
        rd_kafka_topic_destroy(client->topic);
    if (client->messages)
        rd_kafka_queue_destroy(client->messages);
    if (client->queue)
        rd_kafka_queue_destroy(client->queue);
    if (client->handle)
        rd_kafka_destroy(client->handle);
    if (client->settings.properties.len)
        explicit_bzero((void *)client->settings.properties.data, client->settings.properties.len);
    credentials_unref((struct credentials *)client->settings.credentials);
    arena_free(&client->arena);
    free(client);
}
