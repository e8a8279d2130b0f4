/* Reserves an SCTP port by binding an abstract Unix socket with the name "weir/sctp/PORT/ADDRESS". */
#include "transport/sctp/sctp_port_lock.h"

#include <errno.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

/* Returns whether another lock on the same port has an address that overlaps `address`. bind refuses only an
 * equal name, so it would miss the conflict between a wildcard and a specific address. */
static bool overlaps_another(const char *prefix, const struct ip_address *address)
{
    FILE *sockets = fopen("/proc/net/unix", "re");
    bool found = false;
    for (char line[512]; sockets && !found && fgets(line, sizeof line, sockets);) {
        char *name = strstr(line, prefix);
        struct ip_address other;
        found = name && ip_parse(text_trim(name + strlen(prefix)), &other) && ip_overlaps(address, &other);
    }
    if (sockets)
        fclose(sockets);
    return found;
}

int sctp_port_lock(const struct ip_address *address, uint16_t port)
{
    char prefix[32];
    struct sockaddr_un name = {.sun_family = AF_UNIX};
    snprintf(prefix, sizeof prefix, "weir/sctp/%u/", port);
    int length =
        snprintf(name.sun_path + 1, sizeof name.sun_path - 1, "%s%.46s", prefix, ip_label(address).text);
    if (address->len && overlaps_another(prefix, address)) {
        errno = EADDRINUSE;
        return -1;
    }

    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    socklen_t size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)length);
    if (fd < 0 || bind(fd, (const struct sockaddr *)&name, size) == 0)
        return fd;
    close(fd);
    errno = EADDRINUSE;
    return -1;
}
