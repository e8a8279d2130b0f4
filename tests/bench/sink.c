/* The benchmark's sink. It counts the IPFIX flows that arrive at the port `port`, over both UDP and TCP.
 *
 * For each empty line on standard input, it prints three numbers: the flows so far, the sum of their
 * deltaFlowCount fields, and the 99th percentile of their ages in microseconds. It measures ages only with
 * `timed=1`. */
#include "load.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { BATCH = 64, STREAM_ROOM = 512 << 10, FDS_MAX = 4096, AGE_STEP = 100, AGES = 10000, IE_FLOWS = 3 };

/* The layouts are indexed by template ID alone, because all exporters in one test use the same templates. */
static struct layout {
    uint16_t fixed; /* The bytes before the variable-length field, which the source always puts last. */
    bool variable;
    uint16_t sent_at, flows_at; /* The offset of each field plus 1, or 0 if the template lacks the field. */
} layouts[65536];

static uint64_t flows, merged_flows, ages[AGES];
static bool timed;

static void read_templates(struct cursor set)
{
    while (set.rest.len >= 8) {
        struct layout *layout = &layouts[cursor_u16(&set)];
        *layout = (struct layout){0};
        for (uint16_t count = cursor_u16(&set); count; count--) {
            uint16_t element = cursor_u16(&set), length = cursor_u16(&set);
            cursor_take(&set, element & 0x8000 ? 4 : 0);
            layout->sent_at = element == IE_SENT_AT ? layout->fixed + 1 : layout->sent_at;
            layout->flows_at = element == IE_FLOWS ? layout->fixed + 1 : layout->flows_at;
            layout->variable |= length == UINT16_MAX;
            layout->fixed = (uint16_t)(layout->fixed + (length == UINT16_MAX ? 0 : length));
        }
    }
}

static void count_records(const struct layout *layout, struct cursor set)
{
    if (!timed && !layout->variable && !layout->flows_at) {
        flows += set.rest.len / layout->fixed;
        return;
    }
    for (uint64_t now = (uint64_t)clock_microseconds(); set.rest.len >= layout->fixed; flows++) {
        const uint8_t *record = cursor_take(&set, layout->fixed).data;
        cursor_take(&set, layout->variable ? cursor_u8(&set) : 0);
        merged_flows += layout->flows_at ? load_u64(record + layout->flows_at - 1) : 0;
        if (timed && layout->sent_at)
            ages[size_min((now - load_u64(record + layout->sent_at - 1)) / AGE_STEP, AGES - 1)]++;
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
            read_templates(set);
        else if (layouts[id].fixed)
            count_records(&layouts[id], set);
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
