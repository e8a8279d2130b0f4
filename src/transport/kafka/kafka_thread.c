#include "transport/kafka/kafka_thread.h"

#include <stdlib.h>
#include <sys/eventfd.h>
#include <time.h>

enum { ANSWER_WAIT_MS = 1000, INQUIRY_PAUSE_MS = 250, FAREWELL_WAIT_MS = 3000 };

struct kafka_attendant {
    struct kafka_client *client;
    int bell;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    bool inquires, has_answer, dismissed;
    rd_kafka_resp_err_t answer;
    rd_kafka_topic_partition_list_t *offsets;
};

/* The clients that are closing belong to no loop any more. */
static struct {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    size_t count, commits;
    mono_ms wait_until;
    bool abandoned; /* the process is ending, and its log with it */
} closing = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, .count = 0};

/* False once the time has come. */
static bool wait_until(pthread_cond_t *changed, pthread_mutex_t *lock, mono_ms until)
{
    mono_ms left = until - clock_now().mono;
    struct timespec at;
    clock_gettime(CLOCK_MONOTONIC, &at);
    int64_t nanoseconds = at.tv_nsec + left * 1000000;
    at = (struct timespec){at.tv_sec + nanoseconds / 1000000000, nanoseconds % 1000000000};
    return left > 0 && pthread_cond_clockwait(changed, lock, CLOCK_MONOTONIC, &at) == 0;
}

static rd_kafka_resp_err_t ask(const struct kafka_client *client)
{
    const struct rd_kafka_metadata *metadata;
    rd_kafka_resp_err_t error =
        rd_kafka_metadata(client->handle, 0, client->topic, &metadata, ANSWER_WAIT_MS);
    if (error)
        return error;
    error = metadata->topic_cnt ? metadata->topics->err : RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART;
    rd_kafka_metadata_destroy(metadata);
    return error;
}

static void commit(const struct kafka_client *client, rd_kafka_topic_partition_list_t *offsets)
{
    rd_kafka_resp_err_t error = rd_kafka_commit(client->handle, offsets, false);
    rd_kafka_topic_partition_list_destroy(offsets);
    pthread_mutex_lock(&closing.lock);
    closing.commits--;
    if (error && !closing.abandoned)
        log_warn("%s: cannot commit its last offsets (%s); their records will be read again", client->who,
                 rd_kafka_err2str(error));
    pthread_mutex_unlock(&closing.lock);
}

static void attendant_free(struct kafka_attendant *attendant)
{
    pthread_cond_destroy(&attendant->changed);
    pthread_mutex_destroy(&attendant->lock);
    free(attendant);
}

static void *attend(void *argument)
{
    struct kafka_attendant *attendant = argument;
    pthread_mutex_lock(&attendant->lock);
    while (!attendant->dismissed) {
        if (!attendant->inquires) {
            pthread_cond_wait(&attendant->changed, &attendant->lock);
            continue;
        }
        attendant->inquires = false;
        pthread_mutex_unlock(&attendant->lock);
        rd_kafka_resp_err_t answer = ask(attendant->client);
        pthread_mutex_lock(&attendant->lock);
        attendant->answer = answer;
        attendant->has_answer = true;
        attendant->inquires |= answer != RD_KAFKA_RESP_ERR_NO_ERROR;
        if (!attendant->dismissed)
            eventfd_write(attendant->bell, 1);
        for (mono_ms until = clock_now().mono + INQUIRY_PAUSE_MS;
             !attendant->dismissed && wait_until(&attendant->changed, &attendant->lock, until);)
            continue;
    }
    pthread_mutex_unlock(&attendant->lock);

    if (attendant->offsets)
        commit(attendant->client, attendant->offsets);
    kafka_client_free(attendant->client);
    attendant_free(attendant);
    pthread_mutex_lock(&closing.lock);
    closing.count--;
    pthread_cond_broadcast(&closing.changed);
    pthread_mutex_unlock(&closing.lock);
    return NULL;
}

struct kafka_attendant *attendant_start(struct kafka_client *client)
{
    pthread_t thread;
    struct kafka_attendant *attendant = malloc(sizeof *attendant);
    if (!attendant)
        return NULL;
    *attendant = (struct kafka_attendant){client, client->bell.fd, .inquires = true};
    pthread_mutex_init(&attendant->lock, NULL);
    pthread_cond_init(&attendant->changed, NULL);
    if (thread_start(&thread, attend, attendant)) {
        attendant_free(attendant);
        return NULL;
    }
    pthread_setname_np(thread, "weir-kafka");
    pthread_detach(thread);
    return attendant;
}

void attendant_inquire(struct kafka_attendant *attendant)
{
    pthread_mutex_lock(&attendant->lock);
    attendant->inquires = true;
    pthread_cond_signal(&attendant->changed);
    pthread_mutex_unlock(&attendant->lock);
}

bool attendant_take_answer(struct kafka_attendant *attendant, rd_kafka_resp_err_t *answer)
{
    pthread_mutex_lock(&attendant->lock);
    bool has_answer = attendant->has_answer;
    attendant->has_answer = false;
    *answer = attendant->answer;
    pthread_mutex_unlock(&attendant->lock);
    return has_answer;
}

void attendant_dismiss(struct kafka_attendant *attendant, rd_kafka_topic_partition_list_t *offsets)
{
    pthread_mutex_lock(&closing.lock);
    closing.count++;
    closing.commits += offsets != NULL;
    closing.wait_until = clock_now().mono + FAREWELL_WAIT_MS;
    pthread_mutex_unlock(&closing.lock);

    pthread_mutex_lock(&attendant->lock);
    attendant->offsets = offsets;
    attendant->dismissed = true;
    pthread_cond_signal(&attendant->changed);
    pthread_mutex_unlock(&attendant->lock);
}

void kafka_finish(void)
{
    pthread_mutex_lock(&closing.lock);
    while (closing.count && wait_until(&closing.changed, &closing.lock, closing.wait_until))
        continue;
    if (closing.commits && !closing.abandoned)
        log_warn("Kafka did not confirm the last offsets in time; their records may be read again");
    closing.abandoned |= closing.commits > 0;
    pthread_mutex_unlock(&closing.lock);
}
