#include "weir/transport/datagram_reader.h"

#include "weir/base/list.h"

#include <linux/sock_diag.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    BATCH = 64,
    /* The odd size spreads the slots over the cache's sets. Pages that no datagram reaches cost nothing. */
    SLOT_SIZE = 65536 + 1536,
    BATCHES_PER_WAKE = 8,
    BATCHES_AT_CLOSE = 1024,
    RECEIVE_BUFFER = 16 << 20,
};

struct datagram_reader {
    struct ev_loop *loop;
    const struct receiver_settings *settings;
    struct datagram_sink sink;
    ev_io watcher;
    struct mmsghdr headers[BATCH];
    struct iovec vectors[BATCH];
    union socket_address senders[BATCH];
    uint8_t slots[BATCH][SLOT_SIZE];
};

static void read_batches(struct datagram_reader *reader, int batches)
{
    const struct receiver_settings *settings = reader->settings;
    for (int count = BATCH; count == BATCH && batches--;) {
        count = recvmmsg(reader->watcher.fd, reader->headers, BATCH, 0, NULL);
        settings->events->wake(settings->owner);
        for (int i = 0; i < count; i++) {
            struct endpoint source = socket_endpoint(&reader->senders[i]);
            reader->headers[i].msg_hdr.msg_namelen = sizeof reader->senders[i];
            if (receiver_admits(settings, &source))
                reader->sink.take(reader->sink.owner, &reader->senders[i], &source,
                                  (struct bytes){reader->slots[i], reader->headers[i].msg_len});
        }
    }
}

static void on_readable(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop, (void)events;
    read_batches(CONTAINER_OF(watcher, struct datagram_reader, watcher), BATCHES_PER_WAKE);
}

struct datagram_reader *datagram_reader_open(struct ev_loop *loop, const struct receiver_settings *settings,
                                             struct datagram_sink sink, struct problem *problem)
{
    int fd = socket_bind(settings, SOCK_DGRAM, problem);
    if (fd < 0)
        return NULL;
    struct datagram_reader *reader = calloc(1, sizeof *reader);
    if (!reader) {
        close(fd);
        problem_set(problem, "out of memory");
        return NULL;
    }
    /* Only a privileged process may go beyond net.core.rmem_max. */
    if (!socket_set(fd, SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER))
        socket_set(fd, SOL_SOCKET, SO_RCVBUF, RECEIVE_BUFFER);
    reader->loop = loop;
    reader->settings = settings;
    reader->sink = sink;
    for (int i = 0; i < BATCH; i++) {
        reader->vectors[i] = (struct iovec){reader->slots[i], SLOT_SIZE};
        reader->headers[i].msg_hdr = (struct msghdr){.msg_name = &reader->senders[i],
                                                     .msg_namelen = sizeof reader->senders[i],
                                                     .msg_iov = &reader->vectors[i],
                                                     .msg_iovlen = 1};
    }
    ev_init(&reader->watcher, on_readable);
    watch(loop, &reader->watcher, fd, EV_READ);
    return reader;
}

void datagram_reader_drain(struct datagram_reader *reader)
{
    read_batches(reader, BATCHES_AT_CLOSE);
}

void datagram_reader_free(struct datagram_reader *reader)
{
    if (!reader)
        return;
    ev_io_stop(reader->loop, &reader->watcher);
    close(reader->watcher.fd);
    free(reader);
}

uint64_t datagram_reader_drops(const struct datagram_reader *reader)
{
    uint32_t info[SK_MEMINFO_VARS] = {0};
    getsockopt(reader->watcher.fd, SOL_SOCKET, SO_MEMINFO, info, &(socklen_t){sizeof info});
    return info[SK_MEMINFO_DROPS];
}
