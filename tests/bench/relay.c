/* The bare relay, which is the baseline of the benchmark. It copies bytes from the port `port` to the port
 * `to` with as few system calls as possible, and parses nothing. It uses TCP with `over=tcp`, and otherwise
 * UDP. */
#include "load.h"

#include <netinet/udp.h>
#include <stdalign.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { BATCH = 64, DATAGRAM_MAX = 2048, SEGMENTED_MAX = 65000 };

/* Sends the first datagram, and those of the same length that follow it, in one segmented write. Returns
 * the number of datagrams that it sent. */
static size_t send_alike(int fd, struct iovec *datagrams, size_t count)
{
    size_t length = datagrams->iov_len, alike = 1;
    while (alike < count && datagrams[alike].iov_len == length && (alike + 1) * length <= SEGMENTED_MAX)
        alike++;
    alignas(struct cmsghdr) char space[CMSG_SPACE(sizeof(uint16_t))] = {0};
    struct msghdr header = {
        .msg_iov = datagrams, .msg_iovlen = alike, .msg_control = space, .msg_controllen = sizeof space};
    *(struct cmsghdr *)space = (struct cmsghdr){CMSG_LEN(sizeof(uint16_t)), SOL_UDP, UDP_SEGMENT};
    memcpy(space + CMSG_LEN(0), &(uint16_t){(uint16_t)length}, sizeof(uint16_t));
    sendmsg(fd, &header, 0);
    return alike;
}

static void relay_datagrams(int in, int out)
{
    static uint8_t slots[BATCH][DATAGRAM_MAX];
    struct iovec room[BATCH], filled[BATCH];
    struct mmsghdr headers[BATCH];
    for (size_t i = 0; i < BATCH; i++) {
        room[i] = (struct iovec){slots[i], DATAGRAM_MAX};
        headers[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &room[i], .msg_iovlen = 1}};
    }
    for (int count; (count = recvmmsg(in, headers, BATCH, MSG_WAITFORONE, NULL)) > 0;) {
        for (int i = 0; i < count; i++)
            filled[i] = (struct iovec){slots[i], headers[i].msg_len};
        for (size_t done = 0; done < (size_t)count;)
            done += send_alike(out, filled + done, (size_t)count - done);
    }
}

/* Opens one outgoing connection for each incoming connection. The data of an epoll event holds both
 * descriptors, the incoming one in its upper half. It is 0 for the listening socket. */
static void relay_streams(int listener, uint64_t to)
{
    static uint8_t data[256 << 10];
    int watcher = epoll_create1(0);
    struct epoll_event events[BATCH];
    epoll_ctl(watcher, EPOLL_CTL_ADD, listener, &(struct epoll_event){EPOLLIN, {.u64 = 0}});
    for (int count; (count = epoll_wait(watcher, events, BATCH, -1)) > 0;) {
        for (int i = 0; i < count; i++) {
            int in = (int)(events[i].data.u64 >> 32), out = (int)(uint32_t)events[i].data.u64;
            ssize_t got = in ? read(in, data, sizeof data) : 0;
            if (got > 0) {
                write_fully(out, data, (size_t)got);
            } else if (in) {
                close(in);
                close(out);
            } else {
                require((in = accept(listener, NULL, NULL)) > 0, "accept");
                epoll_ctl(watcher, EPOLL_CTL_ADD, in,
                          &(struct epoll_event){
                              EPOLLIN, {.u64 = (uint64_t)in << 32 | (uint32_t)connect_from(true, 1, to)}});
            }
        }
    }
}

void run_relay(void)
{
    if (text_equal(setting("over", ""), "tcp"))
        relay_streams(listen_on(true, number("port", 0)), number("to", 0));
    else
        relay_datagrams(listen_on(false, number("port", 0)), connect_from(false, 1, number("to", 0)));
}
