/* Creates and destroys an event loop with its file writer. */
#include "weir/daemon/common/worker_env.h"

#include "weir/transport/net/socket.h"
#include "weir/transport/transport.h"

#include <assert.h>

static void on_disk(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop, (void)events;
    disk_poll(CONTAINER_OF(watcher, struct worker_env, disk_wakeup)->disk);
}

void worker_env_init(struct worker_env *env, size_t index, size_t count)
{
    assert(index < count);
    *env = (struct worker_env){ev_loop_new(EVBACKEND_EPOLL | EVFLAG_NOENV), clock_now(), index, count,
                               .disk = disk_new()};
    if (!env->loop)
        out_of_memory();
    env->writer.thread = disk_thread_new(env->disk);
    ev_init(&env->disk_wakeup, on_disk);
    watch(env->loop, &env->disk_wakeup, disk_fd(env->disk), EV_READ);
}

void worker_env_finish(struct worker_env *env)
{
    ev_io_stop(env->loop, &env->disk_wakeup);
    disk_thread_free(env->writer.thread);
    disk_free(env->disk);
    transports_finish(env->loop);
    ev_loop_destroy(env->loop);
}
