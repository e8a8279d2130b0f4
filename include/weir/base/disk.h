/* Threads for the file operations that must not hold up an event loop. */
#pragma once

#include "weir/base/list.h"

#include <pthread.h>

/* Lives in its owner, who leaves it and all that `work` touches alone while it is busy. */
struct disk_job {
    void (*work)(struct disk_job *job); /* on the thread */
    void (*done)(struct disk_job *job); /* from disk_poll; may submit or free the job */
    bool busy;
    struct list node;
};

/* Collects the finished jobs of one loop's threads. */
struct disk;

struct disk *disk_new(void);
void disk_free(struct disk *disk);

/* Readable when disk_poll has something to do. */
int disk_fd(const struct disk *disk);
void disk_poll(struct disk *disk);

/* Does its jobs in order. It starts with the first, so a process can still drop its privileges before. */
struct disk_thread;

struct disk_thread *disk_thread_new(struct disk *disk);
void disk_submit(struct disk_thread *thread, struct disk_job *job);

/* Polls until the thread has no job left. */
void disk_thread_wait(struct disk_thread *thread);

/* The same for all threads. */
void disk_wait(struct disk *disk);

/* Waits first. */
void disk_thread_free(struct disk_thread *thread);

/* Starts any thread, so that it gets no signal. Returns an error number. */
int thread_start(pthread_t *id, void *(*run)(void *argument), void *argument);
