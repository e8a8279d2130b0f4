/* Binds and connects Unix stream sockets for both ends of the admin socket. */
#include "weir/daemon/unix_socket.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

/* Closes `fd` unless it is negative. Returns -1, so that a failing caller can return the result. */
static int close_keeping_errno(int fd)
{
    int error = errno;
    if (fd >= 0)
        close(fd);
    errno = error;
    return -1;
}

/* Returns `fd`, or closes it and returns -1. A path that is too long for a socket address is reached through
 * a descriptor of its folder, under /proc/self/fd. */
static int bind_or_connect(int fd, const char *path, bool binds)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    const char *slash = strrchr(path, '/');
    int folder = -1, length = snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
    if (length >= (int)sizeof address.sun_path && slash) {
        char name[PATH_MAX];
        snprintf(name, sizeof name, "%.*s/", (int)(slash - path), path);
        if ((folder = open(name, O_PATH | O_DIRECTORY | O_CLOEXEC)) < 0)
            return close_keeping_errno(fd);
        length = snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d%s", folder, slash);
    }
    errno = ENAMETOOLONG;
    bool ok = length < (int)sizeof address.sun_path &&
              (binds ? bind(fd, (const struct sockaddr *)&address, sizeof address)
                     : connect(fd, (const struct sockaddr *)&address, sizeof address)) == 0;
    close_keeping_errno(folder);
    return ok ? fd : close_keeping_errno(fd);
}

int unix_connect(const char *path)
{
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    return fd < 0 ? -1 : bind_or_connect(fd, path, false);
}

int unix_listen(const char *path)
{
    struct stat status;
    if (lstat(path, &status) == 0 && S_ISSOCK(status.st_mode)) {
        int probe = unix_connect(path);
        if (probe < 0 && errno == ECONNREFUSED)
            unlink(path);
        close_keeping_errno(probe);
    }
    /* bind gives the file the socket's mode. Setting the mode first means that the file is never open to
     * others. */
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || fchmod(fd, 0600) < 0)
        return close_keeping_errno(fd);
    if (bind_or_connect(fd, path, true) < 0)
        return -1;
    return listen(fd, SOMAXCONN) == 0 ? fd : close_keeping_errno(fd);
}
