#include "weir/daemon/admin.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

static int close_keeping_errno(int fd)
{
    int error = errno;
    if (fd >= 0)
        close(fd);
    errno = error;
    return -1;
}

/* A long path is reached through a descriptor of its folder. */
static int attach(int fd, const char *path, bool binds)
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
    return fd < 0 ? -1 : attach(fd, path, false);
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
    /* The file gets the socket's mode, so it is never open to others. */
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || fchmod(fd, 0600) < 0)
        return close_keeping_errno(fd);
    if (attach(fd, path, true) < 0)
        return -1;
    return listen(fd, SOMAXCONN) == 0 ? fd : close_keeping_errno(fd);
}
