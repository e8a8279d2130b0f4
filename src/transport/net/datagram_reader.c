/* Reads datagrams with recvmmsg, each into a slot that holds the largest possible datagram. */
#include "transport/net/datagram_reader.h"

#include "transport/net/read_timer.h"
#include "weir/base/list.h"
#include "weir/transport/net/watchers.h"
#include "weir/transport/receiver.h"

#include <assert.h>
#include <errno.h>
#include <linux/sock_diag.h>
#include <stdalign.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    /* The extra bytes keep the slots from starting in the same sets of the CPU cache. Pages that no datagram
     * reaches cost no memory. */
    SLOT_SIZE = 65536 + 1536,
    /* These limits keep a busy socket from holding up the event loop, or the close, for ever. */
    DATAGRAMS_PER_WAKE = 512,
    DATAGRAMS_AT_CLOSE = 65536,

    /* The socket's buffer must hold all that arrives during a pause, at any speed. So a smaller buffer gets a
     * shorter pause. */
    READ_PAUSE_MS_MAX = 4,
    BUFFER_FOR_EACH_MS = 8 << 20,
};

/* Room for the control message with the local address, of either family. */
struct control {
    alignas(struct cmsghdr) char bytes[CMSG_SPACE(sizeof(struct in6_pktinfo))];
};

struct datagram_reader {
    struct ev_loop *loop;
    struct datagram_sink sink;
    ev_io watcher;
    struct read_timer read_timer;
    size_t batch;
    struct mmsghdr headers[LISTENER_BATCH];
    struct iovec vectors[LISTENER_BATCH];
    struct datagram_path paths[LISTENER_BATCH];
    struct control controls[LISTENER_BATCH];
    uint8_t slots[][SLOT_SIZE];
};

/* Restores the lengths that recvmmsg overwrites. */
static void reset_header(struct datagram_reader *reader, size_t i)
{
    reader->headers[i].msg_hdr.msg_namelen = sizeof reader->paths[i].remote;
    reader->headers[i].msg_hdr.msg_controllen = reader->sink.answers ? sizeof reader->controls[i] : 0;
}

static void note_local_address(const struct msghdr *header, struct datagram_path *path)
{
    const struct cmsghdr *control = CMSG_FIRSTHDR(header);
    if (control && control->cmsg_level == IPPROTO_IP)
        memcpy(&path->local.v4, CMSG_DATA(control) + offsetof(struct in_pktinfo, ipi_spec_dst),
               sizeof path->local.v4);
    else if (control && control->cmsg_level == IPPROTO_IPV6)
        memcpy(&path->local.v6, CMSG_DATA(control) + offsetof(struct in6_pktinfo, ipi6_addr),
               sizeof path->local.v6);
}

/* Delivers datagrams until the socket is empty, or at least `most` are done. Returns their number. */
static size_t read_batches(struct datagram_reader *reader, size_t most)
{
    const struct datagram_sink *sink = &reader->sink;
    size_t done = 0;
    for (size_t count = reader->batch; count == reader->batch && done < most; done += count) {
        int got = recvmmsg(reader->watcher.fd, reader->headers, (unsigned)reader->batch, 0, NULL);
        if (got < 0 && errno != EAGAIN && sink->error)
            sink->error(sink->owner, errno);
        count = got < 0 ? 0 : (size_t)got;
        if (sink->wake)
            sink->wake(sink->owner);
        for (size_t i = 0; i < count; i++) {
            note_local_address(&reader->headers[i].msg_hdr, &reader->paths[i]);
            reset_header(reader, i);
            sink->take(sink->owner, &reader->paths[i],
                       (struct bytes){reader->slots[i], reader->headers[i].msg_len});
        }
    }
    return done;
}

static void read_and_wait(struct datagram_reader *reader)
{
    size_t count = read_batches(reader, DATAGRAMS_PER_WAKE);
    read_timer_wait(&reader->read_timer, reader->loop, &reader->watcher, count && count < DATAGRAMS_PER_WAKE);
}

static void on_readable(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop, (void)events;
    read_and_wait(CONTAINER_OF(watcher, struct datagram_reader, watcher));
}

static void on_read_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    read_and_wait(CONTAINER_OF(timer, struct datagram_reader, read_timer.timer));
}

struct datagram_reader *datagram_reader_new(struct ev_loop *loop, int fd, size_t batch,
                                            struct datagram_sink sink)
{
    assert(batch > 0 && batch <= LISTENER_BATCH);
    struct datagram_reader *reader = calloc(1, sizeof *reader + batch * SLOT_SIZE);
    if (!reader) {
        close(fd);
        return NULL;
    }
    socket_widen_receive_buffer(fd);
    if (sink.answers && !socket_set(fd, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1))
        socket_set(fd, IPPROTO_IP, IP_PKTINFO, 1);
    int size = 0;
    getsockopt(fd, SOL_SOCKET, SO_RCVBUF, &size, &(socklen_t){sizeof size});
    reader->read_timer.pause =
        sink.uses_read_timer ? mono_min(size / BUFFER_FOR_EACH_MS, READ_PAUSE_MS_MAX) : 0;
    ev_init(&reader->read_timer.timer, on_read_timer);
    reader->loop = loop;
    reader->sink = sink;
    reader->batch = batch;
    for (size_t i = 0; i < batch; i++) {
        reader->paths[i].reader = reader;
        reader->vectors[i] = (struct iovec){reader->slots[i], SLOT_SIZE};
        reader->headers[i].msg_hdr = (struct msghdr){.msg_name = &reader->paths[i].remote,
                                                     .msg_iov = &reader->vectors[i],
                                                     .msg_iovlen = 1,
                                                     .msg_control = &reader->controls[i]};
        reset_header(reader, i);
    }
    ev_init(&reader->watcher, on_readable);
    watch(loop, &reader->watcher, fd, EV_READ);
    return reader;
}

struct datagram_reader *datagram_reader_bind(struct ev_loop *loop, const struct receiver_settings *settings,
                                             struct datagram_sink sink, struct problem *problem)
{
    int fd = socket_bind(settings, SOCK_DGRAM, problem);
    struct datagram_reader *reader = fd < 0 ? NULL : datagram_reader_new(loop, fd, LISTENER_BATCH, sink);
    if (fd >= 0 && !reader)
        problem_set(problem, "out of memory");
    return reader;
}

void datagram_reader_drain(struct datagram_reader *reader)
{
    read_batches(reader, DATAGRAMS_AT_CLOSE);
}

void datagram_reader_free(struct datagram_reader *reader)
{
    if (!reader)
        return;
    ev_io_stop(reader->loop, &reader->watcher);
    ev_timer_stop(reader->loop, &reader->read_timer.timer);
    close(reader->watcher.fd);
    free(reader);
}

uint64_t datagram_reader_drops(const struct datagram_reader *reader)
{
    uint32_t info[SK_MEMINFO_VARS] = {0};
    getsockopt(reader->watcher.fd, SOL_SOCKET, SO_MEMINFO, info, &(socklen_t){sizeof info});
    return info[SK_MEMINFO_DROPS];
}

int datagram_answer(const struct datagram_path *path, struct bytes data)
{
    struct control space;
    struct msghdr header = {.msg_name = (void *)&path->remote,
                            .msg_namelen = socket_address_len(&path->remote),
                            .msg_iov = &(struct iovec){(void *)data.data, data.len},
                            .msg_iovlen = 1,
                            .msg_control = &space};
    if (path->reader->sink.answers)
        socket_add_source(&header, (struct bytes){(const uint8_t *)&path->local,
                                                  path->remote.any.sa_family == AF_INET ? 4 : 16});
    return sendmsg(path->reader->watcher.fd, &header, 0) < 0 ? errno : 0;
}
