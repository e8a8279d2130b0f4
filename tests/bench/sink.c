/* Counts the flows of IPFIX that arrive at `port`, over UDP and TCP alike. For each line on standard input it
 * prints the flows, the sum of their deltaFlowCount if they have one, and with `timed=1` the 99th percentile
 * of their ages in microseconds. */
#include "load.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { BATCH = 64, STREAM_ROOM = 512 << 10, FDS_MAX = 4096, AGE_STEP = 100, AGES = 10000, IE_FLOWS = 3 };

/* By template ID alone, since all exporters of a run use the same layouts. */
static struct shape {
    uint16_t fixed; /* bytes before the field of variable length, which a source puts last */
    bool variable;
    uint16_t sent_at, flows_at; /* 1 + their offsets, or 0 */
} shapes[65536];

static uint64_t flows, merged_flows, ages[AGES];
static bool timed;

static void learn(struct cursor set)
{
    while (set.rest.len >= 8) {
        struct shape *shape = &shapes[cursor_u16(&set)];
        *shape = (struct shape){0};
        for (uint16_t count = cursor_u16(&set); count; count--) {
            uint16_t element = cursor_u16(&set), length = cursor_u16(&set);
            cursor_take(&set, element & 0x8000 ? 4 : 0);
            shape->sent_at = element == IE_SENT_AT ? shape->fixed + 1 : shape->sent_at;
            shape->flows_at = element == IE_FLOWS ? shape->fixed + 1 : shape->flows_at;
            shape->variable |= length == UINT16_MAX;
            shape->fixed = (uint16_t)(shape->fixed + (length == UINT16_MAX ? 0 : length));
        }
    }
}

static void count_records(const struct shape *shape, struct cursor set)
{
    if (!timed && !shape->variable && !shape->flows_at) {
        flows += set.rest.len / shape->fixed;
        return;
    }
    for (uint64_t now = (uint64_t)clock_microseconds(); set.rest.len >= shape->fixed; flows++) {
        const uint8_t *record = cursor_take(&set, shape->fixed).data;
        cursor_take(&set, shape->variable ? cursor_u8(&set) : 0);
        merged_flows += shape->flows_at ? load_u64(record + shape->flows_at - 1) : 0;
        if (timed && shape->sent_at)
            ages[size_min((now - load_u64(record + shape->sent_at - 1)) / AGE_STEP, AGES - 1)]++;
    }
}

static void count_message(struct bytes message)
{
    struct cursor sets = cursor_over(message);
    cursor_take(&sets, 16);
    while (sets.rest.len >= 4) {
        uint16_t id = cursor_u16(&sets);
        struct cursor set = cursor_over(cursor_take(&sets, cursor_u16(&sets) - 4U));
        if (id == 2)
            learn(set);
        else if (shapes[id].fixed)
            count_records(&shapes[id], set);
    }
}

static void read_datagrams(int fd)
{
    static uint8_t slots[BATCH][2048];
    struct iovec room[BATCH];
    struct mmsghdr headers[BATCH];
    for (size_t i = 0; i < BATCH; i++) {
        room[i] = (struct iovec){slots[i], sizeof slots[i]};
        headers[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &room[i], .msg_iovlen = 1}};
    }
    for (int i = 0, count = recvmmsg(fd, headers, BATCH, MSG_DONTWAIT, NULL); i < count; i++)
        count_message((struct bytes){slots[i], headers[i].msg_len});
}

static void read_stream(int fd)
{
    static struct {
        uint8_t *data;
        size_t len;
    } streams[FDS_MAX];
    require(fd < FDS_MAX && (streams[fd].data || (streams[fd].data = malloc(STREAM_ROOM))),
            "a stream's buffer");
    ssize_t got = read(fd, streams[fd].data + streams[fd].len, STREAM_ROOM - streams[fd].len);
    struct bytes rest = {streams[fd].data, got > 0 ? streams[fd].len + (size_t)got : 0};
    for (size_t length; rest.len >= 16 && (length = size_max(load_u16(rest.data + 2), 16)) <= rest.len;
         rest = bytes_skip(rest, length))
        count_message((struct bytes){rest.data, length});
    memmove(streams[fd].data, rest.data, streams[fd].len = rest.len);
    if (got <= 0)
        close(fd);
}

static void report(void)
{
    size_t age = 0;
    for (uint64_t younger = 0; timed && age < AGES && younger * 100 < flows * 99;)
        younger += ages[age++];
    printf("%" PRIu64 " %" PRIu64 " %zu\n", flows, merged_flows, age * AGE_STEP);
}

static void add_watch(int watcher, int fd)
{
    require(epoll_ctl(watcher, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN, {.fd = fd}}) == 0,
            "epoll_ctl");
}

void run_sink(void)
{
    int watcher = epoll_create1(0), udp = listen_on(false, number("port", 0)),
        tcp = listen_on(true, number("port", 0));
    struct epoll_event events[BATCH];
    timed = number("timed", 0);
    add_watch(watcher, udp);
    add_watch(watcher, tcp);
    add_watch(watcher, STDIN_FILENO);
    for (int count; (count = epoll_wait(watcher, events, BATCH, -1)) > 0;) {
        for (int i = 0; i < count; i++) {
            int fd = events[i].data.fd;
            if (fd == udp)
                read_datagrams(fd);
            else if (fd == tcp)
                add_watch(watcher, accept(tcp, NULL, NULL));
            else if (fd != STDIN_FILENO)
                read_stream(fd);
            else if (read(fd, &(char){0}, 1) == 1)
                report();
            else
                return;
        }
    }
}
