/* Creates, appends to, completes and recovers the files of one folder. */
#include "transport/file/file_series.h"

#include "weir/base/clock.h"
#include "weir/base/files.h"
#include "weir/base/network/peer.h"
#include "weir/transport/net/errors.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <limits.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { IPFIX_VERSION = 10, MESSAGE_HEADER_LEN = 16, NAME_TRIES = 1000 };

struct path {
    char text[PATH_MAX];
};

static struct path path_of(const struct file_series *series, bool hidden)
{
    struct path path;
    snprintf(path.text, sizeof path.text, hidden ? "%s/.%s.part" : "%s/%s", series->folder, series->name);
    return path;
}

static bool is_removed(int fd)
{
    struct stat status;
    return fstat(fd, &status) == 0 && !status.st_nlink;
}

int file_series_complete(struct file_series *series)
{
    if (series->fd < 0)
        return 0;
    struct path hidden = path_of(series, true);
    bool ok = series->size
                  ? fdatasync(series->fd) == 0 && rename(hidden.text, path_of(series, false).text) == 0
                  : unlink(hidden.text) == 0;
    int error = ok ? 0 : errno;
    close(series->fd);
    series->fd = -1;
    series->size = 0;
    if (error)
        return error;
    /* The records are safe by now, and reporting a shortage would have them written twice. Without this sync,
     * the worst case is that a crash undoes the rename, and then the file is recovered. */
    error = file_sync(series->folder);
    return error_is_shortage(error) ? 0 : error;
}

/* Completes an abandoned file, cut after its last whole message. A writer keeps its file locked, so a file
 * that cannot be locked is still in use, and is left alone. */
static int recover_file(struct file_series *series, const char *hidden_name)
{
    struct stat status;
    snprintf(series->name, sizeof series->name, "%.*s", (int)(strlen(hidden_name) - strlen("..part")),
             hidden_name + 1);
    int fd = open(path_of(series, true).text, O_RDWR | O_CLOEXEC);
    if (fd < 0 && error_is_shortage(errno))
        return errno;
    if (fd < 0 || flock(fd, LOCK_EX | LOCK_NB) < 0 || fstat(fd, &status) < 0) {
        if (fd >= 0)
            close(fd);
        return 0;
    }
    series->fd = fd;
    for (uint8_t start[4]; pread(fd, start, sizeof start, (off_t)series->size) == sizeof start;
         series->size += load_u16(start + 2))
        if (load_u16(start) != IPFIX_VERSION || load_u16(start + 2) < MESSAGE_HEADER_LEN ||
            series->size + load_u16(start + 2) > (uint64_t)status.st_size)
            break;
    int error = ftruncate(fd, (off_t)series->size) < 0 ? errno : 0, later = file_series_complete(series);
    return error ? error : later;
}

int file_series_open(struct file_series *series)
{
    assert(series->fd < 0);
    struct buffer list = {0};
    int error = folder_prepare(series->folder, 0755);
    error = error ? error : folder_list(series->folder, &list);
    struct bytes names = buffer_bytes(&list);
    for (const char *name; !error && (name = names_next(&names));)
        if (fnmatch(".*Z.ipfix.part", name, 0) == 0)
            error = recover_file(series, name);
    buffer_free(&list);
    return error;
}

/* Returns false if another writer to the folder has just mistaken the new file for an abandoned one. */
static bool lock_new_file(int fd)
{
    return (flock(fd, LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK) && !is_removed(fd);
}

/* Creates a file that is named after the current time, so that the names sort by time. If the name is taken,
 * it tries that of the next millisecond. */
static int start_file(struct file_series *series)
{
    int64_t now = clock_now().wall_ms;
    errno = EEXIST;
    for (int64_t at = now; series->fd < 0 && errno == EEXIST && at < now + NAME_TRIES; at++) {
        struct tm utc;
        size_t length = strftime(series->name, sizeof series->name, "%Y%m%dT%H%M%S",
                                 gmtime_r(&(time_t){at / 1000}, &utc));
        snprintf(series->name + length, sizeof series->name - length, ".%03dZ.ipfix", (int)(at % 1000));
        bool taken = access(path_of(series, false).text, F_OK) == 0;
        errno = EEXIST;
        series->fd =
            taken ? -1 : open(path_of(series, true).text, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
        if (series->fd >= 0 && !lock_new_file(series->fd)) {
            close(series->fd);
            series->fd = -1;
            errno = EEXIST;
        }
    }
    return series->fd < 0 ? errno : 0;
}

int file_series_write(struct file_series *series, struct bytes messages)
{
    int error = series->fd < 0 ? start_file(series) : 0;
    if (!error && is_removed(series->fd))
        return ENOENT;
    if (!error && !(error = file_write_at(series->fd, messages, series->size)))
        series->size += messages.len;
    else if (series->fd >= 0 && ftruncate(series->fd, (off_t)series->size) < 0)
        error = errno;
    return error;
}
