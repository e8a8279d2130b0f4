/* Creates folders, writes and replaces files, and adds and checks the framing of state files. */
#include "weir/base/files.h"

#include "weir/base/table.h"

#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

int folder_make(const char *path, unsigned mode)
{
    char part[PATH_MAX];
    if (snprintf(part, sizeof part, "%s", path) >= (int)sizeof part)
        return ENAMETOOLONG;
    for (char *slash = part; *slash && (slash = strchr(slash + 1, '/'));) {
        *slash = 0;
        mkdir(part, 0755);
        *slash = '/';
    }
    struct stat status;
    if (mkdir(path, mode) == 0)
        return 0;
    int error = errno;
    return stat(path, &status) < 0 ? error : S_ISDIR(status.st_mode) ? 0 : ENOTDIR;
}

int folder_list(const char *path, struct buffer *names)
{
    struct dirent **entries;
    int count = scandir(path, &entries, NULL, alphasort);
    if (count < 0)
        return errno;
    for (int i = 0; i < count; i++) {
        const char *name = entries[i]->d_name;
        if (strcmp(name, ".") != 0 && strcmp(name, "..") != 0)
            buffer_put(names, name, strlen(name) + 1);
        free(entries[i]);
    }
    free(entries);
    return names->failed ? ENOMEM : 0;
}

void file_name_put(struct buffer *out, const char *text)
{
    for (const char *at = text; *at; at++) {
        bool plain = isalnum((unsigned char)*at) || *at == '_' || *at == '-' || (*at == '.' && at > text);
        buffer_printf(out, plain ? "%c" : "%%%02X", (unsigned char)*at);
    }
}

int file_write_at(int fd, struct bytes data, uint64_t offset)
{
    while (data.len) {
        ssize_t count = pwrite(fd, data.data, data.len, (off_t)offset);
        if (count < 0)
            return errno;
        data = bytes_skip(data, (size_t)count);
        offset += (uint64_t)count;
    }
    return 0;
}

int file_replace(const char *path, struct bytes content, bool durable)
{
    char temporary[PATH_MAX];
    if (snprintf(temporary, sizeof temporary, "%s.new", path) >= (int)sizeof temporary)
        return ENAMETOOLONG;
    int fd = open(temporary, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (fd < 0)
        return errno;
    int error = file_write_at(fd, content, 0);
    if (!error && ((durable && fdatasync(fd) < 0) || rename(temporary, path) < 0))
        error = errno;
    close(fd);
    if (error)
        unlink(temporary);
    return error;
}

int file_sync(const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    int error = fd < 0 || fsync(fd) < 0 ? errno : 0;
    if (fd >= 0)
        close(fd);
    return error;
}

void state_begin(struct buffer *out, const char *title)
{
    buffer_clear(out);
    buffer_printf(out, "%s\n", title);
}

void state_end(struct buffer *out)
{
    if (!out->failed)
        buffer_put_uint(out, 8, hash_bytes(out->data, out->len, 0));
}

bool state_open(struct bytes file, const char *title, struct cursor *body)
{
    size_t length = strlen(title);
    if (file.len < length + 1 + 8 || memcmp(file.data, title, length) != 0 || file.data[length] != '\n')
        return false;
    file.len -= 8;
    *body = cursor_over(bytes_skip(file, length + 1));
    return hash_bytes(file.data, file.len, 0) == load_u64(file.data + file.len);
}

int folder_prepare(const char *path, unsigned mode)
{
    int error = folder_make(path, mode);
    int fd = error ? -1 : open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (!error && (fd < 0 || access(path, W_OK | X_OK) < 0))
        error = errno;
    if (fd >= 0)
        close(fd);
    return error;
}
