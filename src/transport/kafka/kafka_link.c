/* The link that writes an output to a Kafka topic. A session is the life of one producer. Within a session,
 * the library's retries duplicate no message. */
#include "transport/kafka/kafka_client.h"
#include "transport/kafka/kafka_headers.h"
#include "transport/transport_ops.h"
#include "weir/base/list.h"
#include "weir/base/log.h"
#include "weir/transport/net/socket.h"

#include <stdio.h>
#include <stdlib.h>

enum {
    MESSAGE_OVERHEAD = 300,  /* the most bytes that Kafka adds to a message, with its key and headers */
    REFUSAL_PAUSE_MS = 1000, /* how long a refused message waits before it is sent again */
    REPORT_WAIT_MS = 2000,   /* how long we wait for a delivery report before we probe the brokers */
};

/* A message that the producer has taken. Messages are numbered in the order of sending, and the library
 * returns the number with the delivery report. */
struct pending_message {
    struct message_info info;
    bool delivered;
};

struct kafka_link {
    struct link link; /* must be first, because the operations cast it */
    struct ev_loop *loop;
    struct kafka_settings settings;
    struct kafka_client *client; /* NULL while the link is closed */
    ev_timer open_failure;       /* reports a failure in `open`, which must not call `notify` itself */
    bool open;                   /* the owner has been told LINK_OPENED */
    bool full;                   /* `send` could not take everything, so the owner waits for LINK_WRITABLE */

    /* An array of struct pending_message, oldest first. The delivery reports of different partitions arrive
     * in any order, but a link must acknowledge messages in the order of sending. */
    struct buffer pending;
    size_t settled;         /* how many at the start of `pending` are delivered and acknowledged */
    uintptr_t first_number; /* the number of the first message in `pending` */
    uint64_t acknowledged;  /* in bytes, since the link was opened */
    mono_ms waiting_since;  /* when the wait for the next delivery report began, or 0 */

    /* The messages that a broker refused as too large or invalid, each stored as its number and then its
     * bytes. They are sent again one at a time, before any new message. The link does not break for them,
     * because a new producer would duplicate the later messages that were delivered. */
    struct buffer refused;
    ev_timer retry;
    bool retrying; /* the first refused message is under way again */
    struct log_limit refusal_log;
};

static size_t pending_count(const struct kafka_link *kafka)
{
    return BUFFER_COUNT(&kafka->pending, struct pending_message);
}

static struct pending_message *pending_at(const struct kafka_link *kafka, uintptr_t number)
{
    return (struct pending_message *)(void *)kafka->pending.data + (number - kafka->first_number);
}

static void break_with_error(struct kafka_link *kafka, rd_kafka_resp_err_t error)
{
    link_break(&kafka->link, "a message was not taken (%s)", rd_kafka_err2str(error));
}

/* Gives a copy of a pending message to the library. */
static rd_kafka_resp_err_t produce(struct kafka_link *kafka, uintptr_t number, const uint8_t *data)
{
    const struct message_info *info = &pending_at(kafka, number)->info;
    struct label key = kafka_make_key(&info->source);
    rd_kafka_headers_t *headers = kafka_make_headers(info->meta, (struct bytes){data, info->length});
    // NOLINTNEXTLINE(performance-no-int-to-ptr): the library only hands it back
    void *opaque = (void *)number;
    const rd_kafka_vu_t parts[] = {
        {RD_KAFKA_VTYPE_RKT, {.rkt = kafka->client->topic}},
        {RD_KAFKA_VTYPE_MSGFLAGS, {.i = RD_KAFKA_MSG_F_COPY}},
        {RD_KAFKA_VTYPE_VALUE, {.mem = {(void *)data, info->length}}},
        {RD_KAFKA_VTYPE_KEY, {.mem = {key.text, strlen(key.text)}}},
        {RD_KAFKA_VTYPE_OPAQUE, {.ptr = opaque}},
        {RD_KAFKA_VTYPE_HEADERS, {.headers = headers}},
    };
    /* Without headers, the last part is left out. The library takes ownership of the headers only on
     * success. */
    rd_kafka_error_t *error = rd_kafka_produceva(kafka->client->handle, parts, COUNT_OF(parts) - !headers);
    if (!error)
        return RD_KAFKA_RESP_ERR_NO_ERROR;
    rd_kafka_resp_err_t code = rd_kafka_error_code(error);
    rd_kafka_error_destroy(error);
    if (headers)
        rd_kafka_headers_destroy(headers);
    return code;
}

static uintptr_t first_refused_number(const struct kafka_link *kafka)
{
    uintptr_t number;
    memcpy(&number, kafka->refused.data, sizeof number);
    return number;
}

static void on_retry(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)events;
    struct kafka_link *kafka = CONTAINER_OF(timer, struct kafka_link, retry);
    kafka->retrying = !produce(kafka, first_refused_number(kafka), kafka->refused.data + sizeof(uintptr_t));
    if (!kafka->retrying)
        timer_restart(loop, timer, REFUSAL_PAUSE_MS);
}

/* Handles the delivery report of one message. */
static void on_report(struct kafka_link *kafka, const rd_kafka_message_t *report)
{
    uintptr_t number = (uintptr_t)report->_private;
    bool too_large = report->err == RD_KAFKA_RESP_ERR_MSG_SIZE_TOO_LARGE ||
                     report->err == RD_KAFKA_RESP_ERR_RECORD_LIST_TOO_LARGE;
    if (kafka->link.broken && report->err)
        return;
    if (kafka->retrying && number == first_refused_number(kafka)) {
        buffer_cut(&kafka->refused, 0, sizeof number + report->len);
        kafka->retrying = false;
    }
    kafka->waiting_since = 0;
    if (!report->err) {
        pending_at(kafka, number)->delivered = true;
        if (kafka->client->probe_started_at)
            kafka_client_mark_up(kafka->client);
    } else if (too_large || report->err == RD_KAFKA_RESP_ERR_INVALID_RECORD) {
        log_limited(&kafka->refusal_log, clock_now().mono, LOG_LEVEL_WARN, kafka->client->who,
                    "a message was refused (%s), and is tried again%s", rd_kafka_err2str(report->err),
                    too_large ? "; set 'message.max.bytes' under 'kafka' to the topic's limit" : "");
        buffer_put(&kafka->refused, &number, sizeof number);
        buffer_put(&kafka->refused, report->payload, report->len);
    } else {
        break_with_error(kafka, report->err);
    }
    if (kafka->refused.failed)
        link_break(&kafka->link, "out of memory");
    else if (kafka->refused.len && !kafka->retrying && !ev_is_active(&kafka->retry))
        timer_restart(kafka->loop, &kafka->retry, report->err ? REFUSAL_PAUSE_MS : 0);
}

/* Handles a batch of delivery reports, and acknowledges the messages up to the first undelivered one. */
static void on_event(void *owner, rd_kafka_event_t *event)
{
    struct kafka_link *kafka = owner;
    struct pending_message *pending = (struct pending_message *)(void *)kafka->pending.data;
    if (rd_kafka_event_type(event) != RD_KAFKA_EVENT_DR)
        return;
    for (const rd_kafka_message_t *report; (report = rd_kafka_event_message_next(event));)
        on_report(kafka, report);
    for (; kafka->settled < pending_count(kafka) && pending[kafka->settled].delivered; kafka->settled++)
        kafka->acknowledged += pending[kafka->settled].info.length;
    if (kafka->settled >= pending_count(kafka) / 2) {
        buffer_cut(&kafka->pending, 0, kafka->settled * sizeof *pending);
        kafka->first_number += kafka->settled;
        kafka->settled = 0;
    }
}

/* Tells the owner about changes of the link's state. While messages are under way, brokers that are down do
 * not break the link: a new producer could duplicate those messages, so we keep this one until the owner's
 * timeout. */
static void after_events(void *owner)
{
    struct kafka_link *kafka = owner;
    struct link *link = &kafka->link;
    const struct kafka_client *client = kafka->client;
    bool was_open = kafka->open, was_full = kafka->full;
    if (client->health == KAFKA_BROKEN ||
        (client->health == KAFKA_DOWN && kafka->settled == pending_count(kafka)))
        link_break(link, "%s", client->why.text);
    kafka->open |= client->health == KAFKA_UP;
    kafka->full = false;
    if (link->broken)
        link->notify(link->owner, link, LINK_BROKEN);
    else if (kafka->open != was_open || was_full)
        link->notify(link->owner, link, was_open ? LINK_WRITABLE : LINK_OPENED);
}

static void on_open_failure(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct link *link = &CONTAINER_OF(timer, struct kafka_link, open_failure)->link;
    link->notify(link->owner, link, LINK_BROKEN);
}

/* Returns the value of a numeric property of the producer, or UINT16_MAX if it cannot be read. */
static size_t size_setting(const struct kafka_link *kafka, const char *name)
{
    struct label text = {""};
    uint64_t size = 0;
    if (rd_kafka_conf_get(rd_kafka_conf(kafka->client->handle), name, text.text,
                          &(size_t){sizeof text.text}) ||
        !text_to_u64(text.text, &size))
        return UINT16_MAX;
    return size;
}

static void kafka_open(struct link *link)
{
    static const struct kafka_events events = {.event = on_event, .after_events = after_events};
    struct kafka_link *kafka = (struct kafka_link *)link;
    struct problem problem = {0}, who;
    problem_set(&who, "collector %s", kafka->settings.url->text);
    kafka->acknowledged = 0;
    if (!(kafka->client =
              kafka_client_new(kafka->loop, &kafka->settings, who.text, &events, kafka, &problem))) {
        link_break(link, "%s", problem.text);
        timer_restart(kafka->loop, &kafka->open_failure, 0);
        return;
    }
    link->message_limit = size_min(size_setting(kafka, "message.max.bytes") - MESSAGE_OVERHEAD,
                                   size_setting(kafka, "queue.buffering.max.kbytes") * 1024);
    link->message_size = size_min(link->message_limit, UINT16_MAX);
}

static size_t kafka_send(struct link *link, struct message_run messages)
{
    struct kafka_link *kafka = (struct kafka_link *)link;
    size_t count = 0;
    kafka->full = kafka->refused.len;
    for (; count < messages.count && !link->broken && !kafka->full;
         messages.data += messages.infos[count++].length) {
        buffer_put(&kafka->pending, &(struct pending_message){.info = messages.infos[count]},
                   sizeof(struct pending_message));
        if (kafka->pending.failed) {
            link_break(link, "out of memory");
            break;
        }
        rd_kafka_resp_err_t error =
            produce(kafka, kafka->first_number + pending_count(kafka) - 1, messages.data);
        if (!error)
            continue;
        kafka->pending.len -= sizeof(struct pending_message);
        kafka->full = error == RD_KAFKA_RESP_ERR__QUEUE_FULL && pending_count(kafka) > kafka->settled;
        if (!kafka->full)
            break_with_error(kafka, error);
        break;
    }
    return count;
}

/* Without a probe, the library takes a minute to detect brokers that hang. */
static void probe_if_reports_are_late(struct kafka_link *kafka)
{
    if (kafka->settled == pending_count(kafka))
        return;
    mono_ms now = clock_now().mono;
    if (!kafka->waiting_since) {
        kafka->waiting_since = now;
    } else if (now - kafka->waiting_since >= REPORT_WAIT_MS) {
        kafka->waiting_since = now;
        kafka_client_probe(kafka->client);
    }
}

static struct link_progress kafka_progress(struct link *link)
{
    struct kafka_link *kafka = (struct kafka_link *)link;
    probe_if_reports_are_late(kafka);
    return (struct link_progress){.acknowledged = kafka->acknowledged,
                                  .answering = kafka->client && kafka->client->health == KAFKA_UP};
}

static void kafka_close(struct link *link, bool orderly)
{
    (void)orderly;
    struct kafka_link *kafka = (struct kafka_link *)link;
    if (kafka->client)
        kafka_client_close(kafka->client, NULL);
    ev_timer_stop(kafka->loop, &kafka->open_failure);
    ev_timer_stop(kafka->loop, &kafka->retry);
    buffer_free(&kafka->pending);
    buffer_free(&kafka->refused);
    kafka->client = NULL;
    kafka->open = kafka->full = kafka->retrying = false;
    kafka->settled = 0;
    kafka->waiting_since = 0;
}

static void kafka_free(struct link *link)
{
    kafka_close(link, true);
    free(link);
}

/* The new credentials apply from the next session on. */
void kafka_link_recheck(struct link *link, const struct credentials *credentials)
{
    ((struct kafka_link *)link)->settings.credentials = credentials;
}

struct link *kafka_link(struct ev_loop *loop, const struct link_settings *settings)
{
    static const struct link_ops ops = {
        .open = kafka_open,
        .send = kafka_send,
        .progress = kafka_progress,
        .close = kafka_close,
        .free = kafka_free,
    };
    struct kafka_link *kafka = malloc(sizeof *kafka);
    if (!kafka)
        return NULL;
    *kafka = (struct kafka_link){
        .link = {.ops = &ops, .self_contained = true},
        .loop = loop,
        .settings =
            {
                .url = settings->url,
                .properties = settings->properties,
                .credentials = settings->credentials,
                .name = settings->name,
            },
    };
    ev_init(&kafka->open_failure, on_open_failure);
    ev_init(&kafka->retry, on_retry);
    return &kafka->link;
}
