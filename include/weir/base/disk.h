/* Runs blocking file operations on helper threads, so that they do not hold up an event loop. Call the disk_
 * functions only from the thread that runs that loop. */
#pragma once

#include "weir/base/list.h"

#include <pthread.h>

/* A job is embedded in its owner's struct. While `busy` is set, the owner must not touch the job or any data
 * that `work` uses. */
struct disk_job {
    void (*work)(struct disk_job *job); /* runs on the helper thread */
    void (*done)(struct disk_job *job); /* runs in disk_poll; may submit the job again or free it */
    bool busy;                          /* set from disk_submit until just before `done` is called */
    struct list node;
};

/* Collects the finished jobs of all helper threads that belong to one event loop. */
struct disk;

/* Never returns NULL: the program ends if it lacks the memory or a file descriptor. */
struct disk *disk_new(void);

/* Free the helper threads first. `disk` may be NULL. */
void disk_free(struct disk *disk);

/* Returns a file descriptor that becomes readable when disk_poll has something to do. */
int disk_fd(const struct disk *disk);

/* Calls `done` for every finished job. It does not block. */
void disk_poll(struct disk *disk);

/* A helper thread, which runs its jobs in the order in which they were submitted. The thread starts only with
 * its first job, so that the process can still drop its privileges before that. */
struct disk_thread;

/* Never returns NULL: the program ends if it lacks the memory. */
struct disk_thread *disk_thread_new(struct disk *disk);

/* Queues a job that is not busy. If the thread cannot be started, `work` runs inside this call. */
void disk_submit(struct disk_thread *thread, struct disk_job *job);

/* Blocks until the thread has no job left. It calls disk_poll, so `done` may also be called for the jobs of
 * other threads. */
void disk_thread_wait(struct disk_thread *thread);

/* Calls disk_thread_wait for every thread. */
void disk_wait(struct disk *disk);

/* Waits for the thread's jobs, then ends the thread. `thread` may be NULL. */
void disk_thread_free(struct disk_thread *thread);

/* Starts a thread, for any purpose, with all signals blocked in it. Returns 0 or an errno value. */
int thread_start(pthread_t *id, void *(*run)(void *argument), void *argument);
