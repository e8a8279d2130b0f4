/* Passes jobs from an event loop to its helper threads, and wakes the loop through an eventfd when they are
 * finished. */
#include "weir/base/disk.h"

#include "weir/base/arena.h"

#include <assert.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

struct disk {
    pthread_mutex_t lock; /* protects the job lists and `ending` of every thread */
    struct list threads;
    int wakeup; /* an eventfd, written after each job */
};

struct disk_thread {
    struct disk *disk;
    struct list node;
    struct list waiting, finished;
    size_t busy_count; /* jobs that were submitted and whose `done` has not been called yet */
    pthread_cond_t wake;
    pthread_t id;
    bool started, ending;
};

struct disk *disk_new(void)
{
    struct disk *disk = calloc(1, sizeof *disk);
    if (!disk || (disk->wakeup = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) < 0)
        out_of_memory();
    pthread_mutex_init(&disk->lock, NULL);
    list_init(&disk->threads);
    return disk;
}

void disk_free(struct disk *disk)
{
    if (!disk)
        return;
    close(disk->wakeup);
    pthread_mutex_destroy(&disk->lock);
    free(disk);
}

int disk_fd(const struct disk *disk)
{
    return disk->wakeup;
}

/* Takes one finished job from any thread, or returns NULL. Jobs are taken one at a time, because a `done`
 * callback may submit jobs or poll again. */
static struct disk_job *take_finished(struct disk *disk)
{
    struct disk_job *job = NULL;
    pthread_mutex_lock(&disk->lock);
    LIST_EACH (thread, &disk->threads, struct disk_thread, node) {
        if ((job = LIST_FIRST_ITEM(&thread->finished, struct disk_job, node))) {
            list_remove(&job->node);
            thread->busy_count--;
            break;
        }
    }
    pthread_mutex_unlock(&disk->lock);
    return job;
}

void disk_poll(struct disk *disk)
{
    eventfd_read(disk->wakeup, &(eventfd_t){0});
    for (struct disk_job *job; (job = take_finished(disk));) {
        job->busy = false;
        job->done(job);
    }
}

/* The caller holds the lock. This function releases it while the job works, and takes it again. */
static void run_job(struct disk_thread *thread, struct disk_job *job)
{
    list_remove(&job->node);
    pthread_mutex_unlock(&thread->disk->lock);
    job->work(job);
    pthread_mutex_lock(&thread->disk->lock);
    list_append(&thread->finished, &job->node);
    eventfd_write(thread->disk->wakeup, 1);
}

static void *thread_main(void *argument)
{
    struct disk_thread *thread = argument;
    pthread_mutex_lock(&thread->disk->lock);
    while (!thread->ending) {
        if (list_empty(&thread->waiting))
            pthread_cond_wait(&thread->wake, &thread->disk->lock);
        else
            run_job(thread, LIST_FIRST_ITEM(&thread->waiting, struct disk_job, node));
    }
    pthread_mutex_unlock(&thread->disk->lock);
    return NULL;
}

struct disk_thread *disk_thread_new(struct disk *disk)
{
    struct disk_thread *thread = calloc(1, sizeof *thread);
    if (!thread)
        out_of_memory();
    thread->disk = disk;
    list_init(&thread->waiting);
    list_init(&thread->finished);
    pthread_cond_init(&thread->wake, NULL);
    list_append(&disk->threads, &thread->node);
    return thread;
}

void disk_submit(struct disk_thread *thread, struct disk_job *job)
{
    assert(!job->busy);
    if (!thread->started)
        thread->started = thread_start(&thread->id, thread_main, thread) == 0;
    job->busy = true;
    pthread_mutex_lock(&thread->disk->lock);
    thread->busy_count++;
    list_append(&thread->waiting, &job->node);
    if (thread->started)
        pthread_cond_signal(&thread->wake);
    else /* without a thread, it is better to hold up the loop than to lose the job */
        run_job(thread, job);
    pthread_mutex_unlock(&thread->disk->lock);
}

void disk_thread_wait(struct disk_thread *thread)
{
    while (thread->busy_count) {
        poll(&(struct pollfd){.fd = thread->disk->wakeup, .events = POLLIN}, 1, 10);
        disk_poll(thread->disk);
    }
}

void disk_wait(struct disk *disk)
{
    LIST_EACH (thread, &disk->threads, struct disk_thread, node)
        disk_thread_wait(thread);
}

void disk_thread_free(struct disk_thread *thread)
{
    if (!thread)
        return;
    disk_thread_wait(thread);
    pthread_mutex_lock(&thread->disk->lock);
    thread->ending = true;
    pthread_cond_signal(&thread->wake);
    pthread_mutex_unlock(&thread->disk->lock);
    if (thread->started)
        pthread_join(thread->id, NULL);
    pthread_cond_destroy(&thread->wake);
    list_remove(&thread->node);
    free(thread);
}

int thread_start(pthread_t *id, void *(*run)(void *argument), void *argument)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(id, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}
