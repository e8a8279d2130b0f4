#include "weir/daemon/common/worker_env.h"

#include "weir/transport/net/socket.h"

static void on_disk(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop, (void)events;
    disk_poll(CONTAINER_OF(watcher, struct workplace, disk_bell)->disk);
}

void workplace_init(struct workplace *place, size_t index, size_t count)
{
    *place = (struct workplace){ev_loop_new(EVBACKEND_EPOLL | EVFLAG_NOENV), clock_now(), index, count,
                                .disk = disk_new()};
    if (!place->loop)
        out_of_memory();
    place->writer.thread = disk_thread_new(place->disk);
    ev_init(&place->disk_bell, on_disk);
    watch(place->loop, &place->disk_bell, disk_fd(place->disk), EV_READ);
}

void workplace_end(struct workplace *place)
{
    ev_io_stop(place->loop, &place->disk_bell);
    disk_thread_free(place->writer.thread);
    disk_free(place->disk);
    transports_finish(place->loop);
    ev_loop_destroy(place->loop);
}
