/* Runs the thread of each Kafka client, and lets the process wait at exit for the clients that are
 * closing. */
#include "transport/kafka/kafka_thread.h"
#include "transport/transport_ops.h"
#include "weir/base/disk.h"
#include "weir/base/log.h"

#include <stdlib.h>
#include <sys/eventfd.h>
#include <time.h>

enum { ANSWER_WAIT_MS = 1000, QUERY_PAUSE_MS = 250, CLOSE_WAIT_MS = 3000 };

struct kafka_thread {
    struct kafka_client *client;
    int wakeup;           /* the client's eventfd; it may be closed once must_close is set */
    pthread_mutex_t lock; /* protects the members below */
    pthread_cond_t changed;
    bool must_query;
    bool has_answer;
    bool must_close;
    rd_kafka_resp_err_t answer;
    rd_kafka_topic_partition_list_t *offsets; /* to commit before closing, or NULL */
};

/* Counts the clients that are closing. It is global to the process, because they no longer belong to a
 * loop. */
static struct {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    size_t count;           /* the clients that are still closing */
    size_t pending_commits; /* those of them whose last commit has not finished */
    mono_ms wait_until;     /* when kafka_finish stops waiting */
    bool abandoned;         /* kafka_finish gave up on a commit; the log may be closed, so do not use it */
} closing = {.lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER};

/* Waits for `changed`, with `lock` held. Returns false once the time `until` has come. */
static bool wait_until(pthread_cond_t *changed, pthread_mutex_t *lock, mono_ms until)
{
    mono_ms left = until - clock_now().mono;
    struct timespec at;
    clock_gettime(CLOCK_MONOTONIC, &at);
    int64_t nanoseconds = at.tv_nsec + left * 1000000;
    at = (struct timespec){at.tv_sec + nanoseconds / 1000000000, nanoseconds % 1000000000};
    return left > 0 && pthread_cond_clockwait(changed, lock, CLOCK_MONOTONIC, &at) == 0;
}

static rd_kafka_resp_err_t query_topic(const struct kafka_client *client)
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

static void commit_last_offsets(const struct kafka_client *client, rd_kafka_topic_partition_list_t *offsets)
{
    rd_kafka_resp_err_t error = rd_kafka_commit(client->handle, offsets, false);
    rd_kafka_topic_partition_list_destroy(offsets);
    pthread_mutex_lock(&closing.lock);
    closing.pending_commits--;
    if (error && !closing.abandoned)
        log_warn("%s: cannot commit its last offsets (%s); their records will be read again", client->who,
                 rd_kafka_err2str(error));
    pthread_mutex_unlock(&closing.lock);
}

static void kafka_thread_free(struct kafka_thread *thread)
{
    pthread_cond_destroy(&thread->changed);
    pthread_mutex_destroy(&thread->lock);
    free(thread);
}

/* Queries the topic whenever it is asked to, with a pause after each query, until it must close the
 * client. */
static void *thread_main(void *argument)
{
    struct kafka_thread *thread = argument;
    pthread_mutex_lock(&thread->lock);
    while (!thread->must_close) {
        if (!thread->must_query) {
            pthread_cond_wait(&thread->changed, &thread->lock);
            continue;
        }
        thread->must_query = false;
        pthread_mutex_unlock(&thread->lock);
        rd_kafka_resp_err_t answer = query_topic(thread->client);
        pthread_mutex_lock(&thread->lock);
        thread->answer = answer;
        thread->has_answer = true;
        thread->must_query |= answer != RD_KAFKA_RESP_ERR_NO_ERROR;
        if (!thread->must_close)
            eventfd_write(thread->wakeup, 1);
        for (mono_ms until = clock_now().mono + QUERY_PAUSE_MS;
             !thread->must_close && wait_until(&thread->changed, &thread->lock, until);)
            continue;
    }
    pthread_mutex_unlock(&thread->lock);

    if (thread->offsets)
        commit_last_offsets(thread->client, thread->offsets);
    kafka_client_free(thread->client);
    kafka_thread_free(thread);
    pthread_mutex_lock(&closing.lock);
    closing.count--;
    pthread_cond_broadcast(&closing.changed);
    pthread_mutex_unlock(&closing.lock);
    return NULL;
}

struct kafka_thread *kafka_thread_start(struct kafka_client *client)
{
    pthread_t id;
    struct kafka_thread *thread = malloc(sizeof *thread);
    if (!thread)
        return NULL;
    *thread = (struct kafka_thread){
        .client = client,
        .wakeup = client->wakeup.fd,
        .must_query = true,
    };
    pthread_mutex_init(&thread->lock, NULL);
    pthread_cond_init(&thread->changed, NULL);
    if (thread_start(&id, thread_main, thread)) {
        kafka_thread_free(thread);
        return NULL;
    }
    pthread_setname_np(id, "weir-kafka");
    pthread_detach(id);
    return thread;
}

void kafka_thread_query_topic(struct kafka_thread *thread)
{
    pthread_mutex_lock(&thread->lock);
    thread->must_query = true;
    pthread_cond_signal(&thread->changed);
    pthread_mutex_unlock(&thread->lock);
}

bool kafka_thread_take_answer(struct kafka_thread *thread, rd_kafka_resp_err_t *answer)
{
    pthread_mutex_lock(&thread->lock);
    bool has_answer = thread->has_answer;
    thread->has_answer = false;
    *answer = thread->answer;
    pthread_mutex_unlock(&thread->lock);
    return has_answer;
}

void kafka_thread_close_client(struct kafka_thread *thread, rd_kafka_topic_partition_list_t *offsets)
{
    pthread_mutex_lock(&closing.lock);
    closing.count++;
    closing.pending_commits += offsets != NULL;
    closing.wait_until = clock_now().mono + CLOSE_WAIT_MS;
    pthread_mutex_unlock(&closing.lock);

    pthread_mutex_lock(&thread->lock);
    thread->offsets = offsets;
    thread->must_close = true;
    pthread_cond_signal(&thread->changed);
    pthread_mutex_unlock(&thread->lock);
}

/* Waits, for a few seconds at most, for the clients that are still committing or leaving their groups. */
void kafka_finish(struct ev_loop *loop)
{
    (void)loop;
    pthread_mutex_lock(&closing.lock);
    while (closing.count && wait_until(&closing.changed, &closing.lock, closing.wait_until))
        continue;
    if (closing.pending_commits && !closing.abandoned)
        log_warn("Kafka did not confirm the last offsets in time; their records may be read again");
    closing.abandoned |= closing.pending_commits > 0;
    pthread_mutex_unlock(&closing.lock);
}
