/* Keeps log lines in a ring buffer, from which a thread writes them to stderr. Setting O_NONBLOCK on stderr
 * would need no thread, but would affect every process that shares the same stderr. */
#include "weir/base/log_queue.h"

#include "weir/base/disk.h"

#include <assert.h>
#include <errno.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { QUEUE_BYTES = 256 << 10, EXIT_WAIT_SECONDS = 2 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;

static struct {
    atomic_bool in_use;
    bool has_writer;
    log_loss_fn *describe_loss;
    size_t start, length; /* the used part of the ring; a line stays there until it has been written */
    uint64_t lost; /* lines dropped and not yet reported; while it is not 0, new lines are dropped too */
    char ring[QUEUE_BYTES];
} queue;

/* Uses one write call for a line where it can, so that the lines of different writers do not mix. */
static void write_out(const struct log_text *line)
{
    for (size_t done = 0; done < line->length;) {
        ssize_t count = write(STDERR_FILENO, line->bytes + done, line->length - done);
        if (count > 0)
            done += (size_t)count;
        else if (count < 0 && errno == EAGAIN) /* another process made the shared stderr non-blocking */
            poll(&(struct pollfd){.fd = STDERR_FILENO, .events = POLLOUT}, 1, -1);
        else if (count == 0 || errno != EINTR)
            return;
    }
}

/* The caller holds the lock, and has made sure that the line fits. */
static void append(const struct log_text *line)
{
    assert(line->length && line->bytes[line->length - 1] == '\n'); /* write_oldest looks for it */
    for (size_t i = 0; i < line->length; i++)
        queue.ring[(queue.start + queue.length++) % QUEUE_BYTES] = line->bytes[i];
    pthread_cond_broadcast(&changed);
}

/* Writes the oldest line, and reports lost lines once the ring is half empty. The caller holds the lock,
 * which this function releases during the write. */
static void write_oldest(void)
{
    struct log_text line = {0};
    do
        line.bytes[line.length] = queue.ring[(queue.start + line.length) % QUEUE_BYTES];
    while (line.bytes[line.length++] != '\n');
    pthread_mutex_unlock(&lock);
    write_out(&line);
    pthread_mutex_lock(&lock);
    queue.start = (queue.start + line.length) % QUEUE_BYTES;
    queue.length -= line.length;
    if (queue.lost && queue.length <= QUEUE_BYTES / 2) {
        queue.describe_loss(&line, queue.lost);
        append(&line);
        queue.lost = 0;
    }
    pthread_cond_broadcast(&changed);
}

static void *write_forever(void *unused)
{
    pthread_mutex_lock(&lock);
    for (;;) {
        while (!queue.length)
            pthread_cond_wait(&changed, &lock);
        write_oldest();
    }
    return unused;
}

void log_queue_start_writer(void)
{
    pthread_t thread;
    if (!queue.in_use || queue.has_writer)
        return;
    queue.has_writer = thread_start(&thread, write_forever, NULL) == 0;
    if (queue.has_writer) {
        pthread_detach(thread);
        return;
    }
    /* Without a thread, it is better to block on a slow reader than to log nothing. */
    queue.in_use = false;
    pthread_mutex_lock(&lock);
    while (queue.length)
        write_oldest();
    pthread_mutex_unlock(&lock);
}

/* Runs at exit, and gives the writer a limited time to empty the queue. */
static void await_writer(void)
{
    struct timespec deadline;
    log_queue_start_writer();
    clock_gettime(CLOCK_MONOTONIC, &deadline);
    deadline.tv_sec += EXIT_WAIT_SECONDS;
    pthread_mutex_lock(&lock);
    while (queue.length && pthread_cond_clockwait(&changed, &lock, CLOCK_MONOTONIC, &deadline) == 0)
        continue;
    pthread_mutex_unlock(&lock);
}

void log_queue_open(log_loss_fn *describe_loss)
{
    struct stat status;
    if (queue.in_use || fstat(STDERR_FILENO, &status) < 0 || S_ISREG(status.st_mode))
        return;
    queue.describe_loss = describe_loss;
    queue.in_use = atexit(await_writer) == 0;
}

void log_queue_put(const struct log_text *line)
{
    int saved = errno;
    if (queue.in_use) {
        pthread_mutex_lock(&lock);
        if (queue.lost || queue.length + line->length > QUEUE_BYTES)
            queue.lost++;
        else
            append(line);
        pthread_mutex_unlock(&lock);
    } else {
        write_out(line);
    }
    errno = saved;
}
