/* The program weir-load. It chooses the role from the command line, and has the settings and the socket
 * helpers that all three roles use. */
#include "load.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static char **words;

const char *setting(const char *key, const char *fallback)
{
    for (char **word = words; *word; word++)
        if (strncmp(*word, key, strlen(key)) == 0 && (*word)[strlen(key)] == '=')
            return *word + strlen(key) + 1;
    return fallback;
}

uint64_t number(const char *key, uint64_t fallback)
{
    return setting(key, NULL) ? strtoull(setting(key, ""), NULL, 10) : fallback;
}

void require(bool ok, const char *what)
{
    if (ok)
        return;
    perror(what);
    exit(1);
}

struct sockaddr_in local_address(uint32_t host, uint64_t port)
{
    return (struct sockaddr_in){AF_INET, htons((uint16_t)port), .sin_addr.s_addr = htonl(127U << 24 | host)};
}

static int bound_to(bool stream, struct sockaddr_in address)
{
    int fd = socket(AF_INET, stream ? SOCK_STREAM : SOCK_DGRAM, 0), size = 32 << 20;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    if (!stream && setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &size, sizeof size) < 0)
        setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &size, sizeof size);
    require(bind(fd, (struct sockaddr *)&address, sizeof address) == 0, "bind");
    return fd;
}

int listen_on(bool stream, uint64_t port)
{
    int fd = bound_to(stream, local_address(1, port));
    require(!stream || listen(fd, SOMAXCONN) == 0, "listen");
    return fd;
}

int connect_from(bool stream, uint32_t host, uint64_t port)
{
    struct sockaddr_in peer = local_address(1, port);
    int fd = bound_to(stream, local_address(host, 0));
    require(connect(fd, (struct sockaddr *)&peer, sizeof peer) == 0, "connect");
    return fd;
}

void write_fully(int fd, const uint8_t *data, size_t size)
{
    while (size) {
        ssize_t count = write(fd, data, size);
        require(count > 0, "write");
        data += count;
        size -= (size_t)count;
    }
}

int main(int argc, char **argv)
{
    words = argv;
    const char *role = argc > 1 ? argv[1] : "";
    void (*run)(void) = text_equal(role, "source")  ? run_source
                        : text_equal(role, "sink")  ? run_sink
                        : text_equal(role, "relay") ? run_relay
                                                    : NULL;
    if (!run) {
        fputs("Usage: weir-load source|sink|relay [KEY=VALUE...]\n", stderr);
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    alarm(600); /* If the benchmark is killed, this process must not run for ever. */
    run();
    return 0;
}
