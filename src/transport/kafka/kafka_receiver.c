/* The receiver that reads a Kafka topic as a member of a consumer group. It commits an offset only after the
 * owner has declared the records before it safe (see struct commit_ops). All of it runs in the event loop. */
#include "transport/kafka/kafka_headers.h"
#include "transport/kafka/kafka_offsets.h"
#include "transport/transport_ops.h"
#include "weir/base/list.h"
#include "weir/base/log.h"
#include "weir/transport/net/socket.h"

#include <assert.h>
#include <stdlib.h>

enum {
    TURN_BYTES = 1 << 20, /* how much is read before the outputs get their turn in the loop */
    MESSAGE_COST = 1024,  /* added to each message's length, so that tiny messages end a turn too */
    ROOM_POLL_MS = 5,     /* how often we ask whether the outputs have room again */
    TICK_MS = 100,
    PAUSE_REPORT_MS = 1000, /* a shorter wait is not reported: it only means that an output is slower */
    SAFE_WAIT_MS = 2000,    /* how long records may take to become safe while the whole group waits */
    RESTART_MS = 5000,      /* the pause before a failed client is replaced */
};

enum consumer_state {
    CONSUMER_ABSENT, /* there is no client; a new one starts at the deadline */
    CONSUMER_READING,
    /* The group wants partitions back. It gets them once their records are safe, or at the deadline. */
    CONSUMER_REVOKING,
    /* The settings have changed. The client is closed once its records are safe, or at the deadline. */
    CONSUMER_REPLACING,
};

struct kafka_receiver {
    struct receiver receiver; /* must be first, because the operations cast it */
    struct receiver_settings settings;
    struct ev_loop *loop;
    ev_timer tick;       /* drives the states and the commits */
    ev_timer read_timer; /* resumes reading after a turn, or after a wait for room */
    enum consumer_state state;
    mono_ms deadline; /* see enum consumer_state */
    bool halted;      /* it reads no more messages, but still commits */

    struct kafka_client *client;              /* NULL in CONSUMER_ABSENT */
    uint64_t fingerprint;                     /* of the settings that the client was made from */
    uint64_t revision;                        /* of the settings that were last compared with those */
    rd_kafka_topic_partition_list_t *revoked; /* the partitions that the group wants back, or NULL */
    struct offsets offsets;                   /* valid only while there is a client */

    mono_ms waiting_since; /* when the wait for room in the outputs began, or 0 */
    bool pause_logged;
    struct problem trouble; /* why the topic cannot be read; empty if it can */
    struct log_limit health_log, group_log, commit_log, pause_log, loss_log;
};

#define consumer_log(kafka, limit, level, ...) \
    log_limited(&(kafka)->limit, clock_now().mono, level, (kafka)->settings.name, __VA_ARGS__)

static struct kafka_settings settings_of(const struct receiver_settings *settings)
{
    return (struct kafka_settings){
        .url = settings->url,
        .consumes = true,
        .observes = settings->observes,
        .properties = settings->properties,
        .credentials = settings->credentials,
        .allow_names = settings->allow_names,
        .worker = settings->reuseport.index,
    };
}

static void enter_state(struct kafka_receiver *kafka, enum consumer_state state, mono_ms duration)
{
    kafka->state = state;
    kafka->deadline = clock_now().mono + duration;
    if (state == CONSUMER_READING)
        timer_restart(kafka->loop, &kafka->read_timer, 0);
}

/* Records why the topic cannot be read, and logs each change. An empty `text` means that it can be read. */
static void set_trouble(struct kafka_receiver *kafka, const char *text)
{
    if (strcmp(text, kafka->trouble.text) == 0)
        return;
    problem_set(&kafka->trouble, "%s", text);
    if (*text)
        consumer_log(kafka, health_log, LOG_LEVEL_WARN, "cannot read its topic, %s", text);
    else
        consumer_log(kafka, health_log, LOG_LEVEL_INFO, "can read its topic again");
}

/* Takes a snapshot of new offsets, and marks as safe those that the owner has cleared. With `urgent`,
 * aggregate steps end their interval at once. Returns whether everything that has been read is safe. */
static bool update_safe_offsets(struct kafka_receiver *kafka, bool urgent)
{
    const struct receiver_settings *settings = &kafka->settings;
    if (kafka->client->settings.observes)
        return true;
    settings->events->wake(settings->owner);
    if (kafka->offsets.advanced || (urgent && kafka->offsets.snapshots.len))
        offsets_snapshot(&kafka->offsets, settings->commit->issue_id(settings->owner, urgent));
    offsets_mark_safe(&kafka->offsets, settings->commit->cleared_id(settings->owner));
    return !kafka->offsets.snapshots.len;
}

static bool is_cooperative(const struct kafka_receiver *kafka)
{
    return text_equal(rd_kafka_rebalance_protocol(kafka->client->handle), "COOPERATIVE");
}

/* Logs and destroys `error`, unless it is NULL. */
static void log_group_error(struct kafka_receiver *kafka, rd_kafka_error_t *error)
{
    if (!error)
        return;
    consumer_log(kafka, group_log, LOG_LEVEL_WARN, "cannot follow its group, %s",
                 rd_kafka_error_string(error));
    rd_kafka_error_destroy(error);
}

static void log_partitions(struct kafka_receiver *kafka)
{
    int count = kafka->offsets.read->cnt;
    consumer_log(kafka, group_log, LOG_LEVEL_INFO, "reads %d partition%s of %s", count,
                 plural((uint64_t)count), kafka_topic(kafka->settings.url));
}

/* Accepts partitions from the group, and directs their messages to the client's `messages` queue. */
static void take_partitions(struct kafka_receiver *kafka, const rd_kafka_topic_partition_list_t *partitions)
{
    rd_kafka_t *handle = kafka->client->handle;
    for (int i = 0; i < partitions->cnt; i++) {
        rd_kafka_queue_t *queue =
            rd_kafka_queue_get_partition(handle, partitions->elems[i].topic, partitions->elems[i].partition);
        if (!queue)
            continue;
        rd_kafka_queue_forward(queue, kafka->client->messages);
        rd_kafka_queue_destroy(queue);
    }
    offsets_assign(&kafka->offsets, partitions);
    kafka->settings.commit->jumped(kafka->settings.owner, false);
    if (is_cooperative(kafka))
        log_group_error(kafka, rd_kafka_incremental_assign(handle, partitions));
    else
        rd_kafka_assign(handle, partitions);
    log_partitions(kafka);
}

/* Commits the safe offsets, and gives the revoked partitions back. The library lets that commit finish before
 * it rejoins the group. */
static void release_partitions(struct kafka_receiver *kafka)
{
    assert(kafka->revoked);
    if (kafka->offsets.snapshots.len)
        consumer_log(kafka, commit_log, LOG_LEVEL_WARN,
                     "gives up partitions whose records are still queued; they will be read again");
    offsets_commit(&kafka->offsets, kafka->client);
    offsets_revoke(&kafka->offsets, kafka->revoked);
    if (is_cooperative(kafka))
        log_group_error(kafka, rd_kafka_incremental_unassign(kafka->client->handle, kafka->revoked));
    else
        rd_kafka_assign(kafka->client->handle, NULL);
    rd_kafka_topic_partition_list_destroy(kafka->revoked);
    kafka->revoked = NULL;
}

static void on_rebalance(struct kafka_receiver *kafka, rd_kafka_event_t *event)
{
    const rd_kafka_topic_partition_list_t *partitions = rd_kafka_event_topic_partition_list(event);
    if (kafka->revoked)
        release_partitions(kafka);
    if (rd_kafka_event_error(event) == RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS) {
        take_partitions(kafka, partitions);
        return;
    }
    kafka->revoked = rd_kafka_topic_partition_list_copy(partitions);
    bool safe = update_safe_offsets(kafka, true), lost = rd_kafka_assignment_lost(kafka->client->handle);
    if (lost)
        kafka_client_probe(kafka->client);
    if (safe || lost)
        release_partitions(kafka);
    else if (kafka->state == CONSUMER_READING)
        enter_state(kafka, CONSUMER_REVOKING, SAFE_WAIT_MS);
}

static void on_committed(struct kafka_receiver *kafka, rd_kafka_event_t *event)
{
    const rd_kafka_topic_partition_list_t *results = rd_kafka_event_topic_partition_list(event);
    rd_kafka_resp_err_t error = rd_kafka_event_error(event);
    for (int i = 0; !error && results && i < results->cnt; i++)
        error = results->elems[i].offset >= 0 ? results->elems[i].err : error;
    offsets_committed(&kafka->offsets, !error);
    if (error)
        consumer_log(kafka, commit_log,
                     error == RD_KAFKA_RESP_ERR_REBALANCE_IN_PROGRESS ? LOG_LEVEL_INFO : LOG_LEVEL_WARN,
                     "cannot commit its offsets (%s); their records may be read again",
                     rd_kafka_err2str(error));
}

/* Passes a message to the owner if its exporter is allowed, and counts it as read in either case. Returns its
 * length. */
static size_t on_message(struct kafka_receiver *kafka, const rd_kafka_message_t *message)
{
    const struct receiver_settings *settings = &kafka->settings;
    if (!message || message->err)
        return 0;
    struct endpoint from = {.address = kafka_read_exporter(message)};
    if (receiver_admits(settings, &from))
        settings->commit->message(settings->owner, &from.address, kafka_read_meta(message),
                                  (struct bytes){message->payload ? message->payload : "", message->len});
    offsets_note_read(&kafka->offsets, message);
    return message->len;
}

/* A message arrives here only if take_partitions could not get the queue of its partition. */
static void on_event(void *owner, rd_kafka_event_t *event)
{
    if (rd_kafka_event_type(event) == RD_KAFKA_EVENT_REBALANCE)
        on_rebalance(owner, event);
    else if (rd_kafka_event_type(event) == RD_KAFKA_EVENT_OFFSET_COMMIT)
        on_committed(owner, event);
    else if (rd_kafka_event_type(event) == RD_KAFKA_EVENT_FETCH)
        on_message(owner, rd_kafka_event_message_next(event));
}

/* Reads messages until none is left, the outputs are full, or the turn is over. */
static void read_messages(struct kafka_receiver *kafka)
{
    const struct receiver_settings *settings = &kafka->settings;
    if (kafka->state != CONSUMER_READING || kafka->halted || settings->commit->must_reread(settings->owner))
        return;
    settings->events->wake(settings->owner);
    for (size_t bytes = 0; bytes < TURN_BYTES; bytes += MESSAGE_COST) {
        if (!settings->commit->has_room(settings->owner)) {
            kafka->waiting_since = kafka->waiting_since ? kafka->waiting_since : clock_now().mono;
            timer_restart(kafka->loop, &kafka->read_timer, kafka->pause_logged ? TICK_MS : ROOM_POLL_MS);
            return;
        }
        kafka->waiting_since = 0;
        rd_kafka_event_t *event = rd_kafka_queue_poll(kafka->client->messages, 0);
        if (!event)
            return;
        if (rd_kafka_event_type(event) != RD_KAFKA_EVENT_FETCH) {
            kafka_client_dispatch(kafka->client, event);
            continue;
        }
        bytes += on_message(kafka, rd_kafka_event_message_next(event));
        rd_kafka_event_destroy(event);
    }
    timer_restart(kafka->loop, &kafka->read_timer, 0);
}

static void after_events(void *owner)
{
    read_messages(owner);
}

static void on_read_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    read_messages(CONTAINER_OF(timer, struct kafka_receiver, read_timer));
}

static void join_group(struct kafka_receiver *kafka)
{
    assert(!kafka->client);
    static const struct kafka_events events = {.event = on_event, .after_events = after_events};
    struct kafka_settings settings = settings_of(&kafka->settings);
    struct problem problem = {0};
    if (!(kafka->client =
              kafka_client_new(kafka->loop, &settings, kafka->settings.name, &events, kafka, &problem))) {
        set_trouble(kafka, problem.text);
        enter_state(kafka, CONSUMER_ABSENT, RESTART_MS);
        return;
    }
    kafka->fingerprint = kafka_fingerprint(&settings);
    offsets_init(&kafka->offsets);
    kafka->settings.commit->jumped(kafka->settings.owner, true);
    rd_kafka_topic_partition_list_t *topics = rd_kafka_topic_partition_list_new(1);
    rd_kafka_topic_partition_list_add(topics, kafka_topic(settings.url), RD_KAFKA_PARTITION_UA);
    rd_kafka_resp_err_t error = rd_kafka_subscribe(kafka->client->handle, topics);
    rd_kafka_topic_partition_list_destroy(topics);
    if (error) {
        kafka->client->health = KAFKA_BROKEN;
        problem_set(&kafka->client->why, "%s", rd_kafka_err2str(error));
    }
    enter_state(kafka, CONSUMER_READING, MONO_NEVER);
}

/* Closes the client, which commits the safe offsets. A new client starts after `pause`. Returns whether
 * everything that has been read was safe. */
static bool leave_group(struct kafka_receiver *kafka, mono_ms pause)
{
    bool safe = update_safe_offsets(kafka, true);
    if (kafka->revoked)
        release_partitions(kafka);
    kafka_client_close(kafka->client, kafka->offsets.safe);
    kafka->client = NULL;
    kafka->offsets.safe = NULL;
    offsets_free(&kafka->offsets);
    kafka->waiting_since = 0;
    enter_state(kafka, CONSUMER_ABSENT, pause);
    return safe;
}

static bool is_paused(const struct kafka_receiver *kafka)
{
    return kafka->waiting_since && clock_now().mono - kafka->waiting_since >= PAUSE_REPORT_MS;
}

/* Logs changes of health and of pausing, and starts to replace the client if a reload has changed its
 * settings. */
static void check_health_and_settings(struct kafka_receiver *kafka)
{
    const struct kafka_client *client = kafka->client;
    struct kafka_settings settings = settings_of(&kafka->settings);
    if (client->health != KAFKA_UNKNOWN)
        set_trouble(kafka, client->why.text);
    if (kafka->pause_logged != is_paused(kafka))
        consumer_log(kafka, pause_log, LOG_LEVEL_INFO, "%s",
                     kafka->pause_logged ? "reads again"
                                         : "paused, as a queue is full; the topic keeps the records");
    kafka->pause_logged = is_paused(kafka);
    if (kafka->revision == kafka->settings.revision || kafka->state != CONSUMER_READING)
        return;
    kafka->revision = kafka->settings.revision;
    if (kafka_fingerprint(&settings) != kafka->fingerprint)
        enter_state(kafka, CONSUMER_REPLACING, SAFE_WAIT_MS);
}

/* Leaves the group and joins it again, because a new member starts from the committed offsets. */
static void reread_from_commit(struct kafka_receiver *kafka)
{
    consumer_log(kafka, loss_log, LOG_LEVEL_WARN,
                 "an output has dropped records, so it reads again from its committed offsets");
    leave_group(kafka, 0);
}

static void on_tick(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct kafka_receiver *kafka = CONTAINER_OF(timer, struct kafka_receiver, tick);
    if (kafka->client) {
        check_health_and_settings(kafka);
        if (kafka->client->health == KAFKA_BROKEN)
            leave_group(kafka, RESTART_MS);
        else if (!kafka->halted && kafka->settings.commit->must_reread(kafka->settings.owner))
            reread_from_commit(kafka);
    }
    bool due = clock_now().mono >= kafka->deadline;
    if (!kafka->client) {
        if (due && !kafka->halted)
            join_group(kafka);
        return;
    }
    bool all_safe = update_safe_offsets(kafka, kafka->state == CONSUMER_REPLACING);
    switch (kafka->state) {
    case CONSUMER_ABSENT:
        break;
    case CONSUMER_READING:
        if (!kafka->offsets.pending_commits)
            offsets_commit(&kafka->offsets, kafka->client);
        /* Poll the events even if there are none. The library takes that as the sign of life that
         * max.poll.interval.ms requires. */
        ev_feed_event(loop, &kafka->client->wakeup, EV_READ);
        break;
    case CONSUMER_REVOKING:
        if (kafka->revoked && (all_safe || due))
            release_partitions(kafka);
        if (!kafka->revoked)
            enter_state(kafka, CONSUMER_READING, MONO_NEVER);
        break;
    case CONSUMER_REPLACING:
        if (all_safe || due)
            leave_group(kafka, 0);
        break;
    }
}

static void kafka_halt(struct receiver *receiver)
{
    ((struct kafka_receiver *)receiver)->halted = true;
}

static void kafka_report(struct receiver *receiver, struct topic_report *report)
{
    const struct kafka_receiver *kafka = (struct kafka_receiver *)receiver;
    report->partitions += kafka->client ? (uint64_t)kafka->offsets.read->cnt : 0;
    report->lag += kafka->client ? offsets_lag(&kafka->offsets, kafka->client) : 0;
    report->paused |= is_paused(kafka);
    if (*kafka->trouble.text)
        report->trouble = kafka->trouble;
}

static void kafka_close(struct receiver *receiver)
{
    struct kafka_receiver *kafka = (struct kafka_receiver *)receiver;
    if (kafka->client && !leave_group(kafka, MONO_NEVER))
        log_info("%s: what was not delivered stays uncommitted; the topic keeps it for the next reader",
                 kafka->settings.name);
    ev_timer_stop(kafka->loop, &kafka->tick);
    ev_timer_stop(kafka->loop, &kafka->read_timer);
    free(kafka);
}

/* The client is not started here but on the first tick. By then weir has dropped its root privileges, which
 * threads that were started earlier would have kept. */
struct receiver *kafka_listen(struct ev_loop *loop, const struct receiver_settings *settings,
                              struct problem *problem)
{
    (void)problem;
    struct kafka_receiver *kafka = malloc(sizeof *kafka);
    if (!kafka)
        out_of_memory();
    *kafka = (struct kafka_receiver){.receiver = {.close = kafka_close,
                                                  .settings = &kafka->settings,
                                                  .halt = kafka_halt,
                                                  .report = kafka_report},
                                     .settings = *settings,
                                     .loop = loop};
    ev_init(&kafka->read_timer, on_read_timer);
    ev_timer_init(&kafka->tick, on_tick, 0, mono_seconds(TICK_MS));
    ev_timer_start(loop, &kafka->tick);
    return &kafka->receiver;
}
