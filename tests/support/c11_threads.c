/* Implements the C11 thread functions with POSIX calls, for the ThreadSanitizer build of weir.
 *
 * librdkafka uses C11 threads. ThreadSanitizer does not notice such a thread, and would crash in it. The
 * casts below are safe, because glibc builds its C11 types on the POSIX types. */
#include <errno.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <threads.h>

#define EXPORTED __attribute__((visibility("default")))

struct start {
    thrd_start_t function;
    void *argument;
};

static int result_of(int error)
{
    return !error ? thrd_success : error == ETIMEDOUT ? thrd_timedout : thrd_error;
}

static void *run(void *argument)
{
    struct start start = *(struct start *)argument;
    free(argument);
    // NOLINTNEXTLINE(performance-no-int-to-ptr): thrd_join turns it back
    return (void *)(intptr_t)start.function(start.argument);
}

EXPORTED int thrd_create(thrd_t *thr, thrd_start_t func, void *arg)
{
    struct start *start = malloc(sizeof *start);
    if (!start)
        return thrd_nomem;
    *start = (struct start){func, arg};
    int error = pthread_create(thr, NULL, run, start);
    if (error)
        free(start);
    return result_of(error);
}

EXPORTED int thrd_join(thrd_t thr, int *res)
{
    void *value;
    int error = pthread_join(thr, &value);
    if (!error && res)
        *res = (int)(intptr_t)value;
    return result_of(error);
}

EXPORTED void call_once(once_flag *flag, void (*func)(void))
{
    pthread_once((pthread_once_t *)flag, func);
}

EXPORTED int mtx_init(mtx_t *mutex, int type)
{
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    if (type & mtx_recursive)
        pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_RECURSIVE);
    return result_of(pthread_mutex_init((pthread_mutex_t *)mutex, &attributes));
}

EXPORTED int mtx_lock(mtx_t *mutex)
{
    return result_of(pthread_mutex_lock((pthread_mutex_t *)mutex));
}

EXPORTED int mtx_unlock(mtx_t *mutex)
{
    return result_of(pthread_mutex_unlock((pthread_mutex_t *)mutex));
}

EXPORTED void mtx_destroy(mtx_t *mutex)
{
    pthread_mutex_destroy((pthread_mutex_t *)mutex);
}

EXPORTED int cnd_init(cnd_t *cond)
{
    return result_of(pthread_cond_init((pthread_cond_t *)cond, NULL));
}

EXPORTED int cnd_signal(cnd_t *cond)
{
    return result_of(pthread_cond_signal((pthread_cond_t *)cond));
}

EXPORTED int cnd_broadcast(cnd_t *cond)
{
    return result_of(pthread_cond_broadcast((pthread_cond_t *)cond));
}

EXPORTED int cnd_wait(cnd_t *cond, mtx_t *mutex)
{
    return result_of(pthread_cond_wait((pthread_cond_t *)cond, (pthread_mutex_t *)mutex));
}

EXPORTED int cnd_timedwait(cnd_t *cond, mtx_t *mutex, const struct timespec *time_point)
{
    return result_of(pthread_cond_timedwait((pthread_cond_t *)cond, (pthread_mutex_t *)mutex, time_point));
}

EXPORTED void cnd_destroy(cnd_t *cond)
{
    pthread_cond_destroy((pthread_cond_t *)cond);
}

/* races.supp makes ThreadSanitizer ignore the calls that librdkafka makes directly. It would then miss that
 * librdkafka's read-write locks put the uses of the mutexes above in order. These wrappers make the same
 * calls from outside the library, so that ThreadSanitizer sees them. */
#define SHOWN(name)                                                            \
    int seen_##name(pthread_rwlock_t *rwlock) __asm__("__interceptor_" #name); \
    EXPORTED int name(pthread_rwlock_t *rwlock)                                \
    {                                                                          \
        return seen_##name(rwlock);                                            \
    }

SHOWN(pthread_rwlock_rdlock)
SHOWN(pthread_rwlock_wrlock)
SHOWN(pthread_rwlock_unlock)
