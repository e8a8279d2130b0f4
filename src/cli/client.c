/* Sends one request to the admin socket, and prints the answer. admin_protocol.h has the protocol. */
#include "cli/client.h"

#include "weir/base/log.h"
#include "weir/base/text.h"
#include "weir/daemon/admin_protocol.h"
#include "weir/daemon/unix_socket.h"
#include "weir/transport/net/socket.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Connects to the socket of --socket, or else to that of the configuration, or else to the default. On
 * failure it prints the cause and returns -1, and `*status` is the exit status. */
static int connect_to_daemon(struct arguments *arguments, int *status)
{
    struct problem problem;
    const char *path = arguments->socket ? arguments->socket
                       : arguments->config_path
                           ? config_find_socket(arguments->config_path, &arguments->arena, &problem)
                           : DEFAULT_SOCKET;
    *status = path ? EXIT_FAILED : EXIT_USAGE;
    if (!path) {
        log_plain("%s", problem.text);
        log_plain("weir %s: --socket PATH reaches the daemon without that file", arguments->command->name);
        return -1;
    }
    int fd = unix_connect(path), error = errno;
    if (fd < 0)
        log_plain("weir %s: cannot reach the daemon at %s: %s%s", arguments->command->name, path,
                  errno_label(error).text,
                  error == EACCES ? "; run this as root, or as weir's user"
                  : arguments->given & (FLAG_CONFIG | FLAG_SOCKET)
                      ? "; is it running, and was it started with this socket?"
                      : "; name its socket with -c FILE or --socket PATH");
    return fd;
}

/* Prints the answer line by line. Returns the exit status that the daemon sent, or -1 if the answer or the
 * printing broke off. */
static int print_answer(int fd)
{
    struct buffer pending = {0};
    int status = -1;
    uint8_t data[65536];
    for (ssize_t got;
         status < 0 && !pending.failed && !ferror(stdout) && (got = read(fd, data, sizeof data)) > 0;
         fflush(stdout)) {
        buffer_put(&pending, data, (size_t)got);
        if (pending.failed || !memchr(data, '\n', (size_t)got))
            continue;
        struct bytes rest = buffer_bytes(&pending);
        for (const uint8_t *end; (end = memchr(rest.data, '\n', rest.len));) {
            size_t length = (size_t)(end + 1 - rest.data);
            if (*rest.data == ADMIN_EXIT)
                status = rest.data[1] - '0';
            else if (*rest.data == ADMIN_TO_STDERR)
                fwrite(rest.data + 1, 1, length - 1, stderr);
            else
                fwrite(rest.data, 1, length, stdout);
            rest = bytes_skip(rest, length);
        }
        buffer_cut(&pending, 0, pending.len - rest.len);
    }
    buffer_free(&pending);
    return status;
}

int ask_daemon(struct arguments *arguments, const char *command)
{
    int status, fd = connect_to_daemon(arguments, &status);
    if (fd < 0)
        return status;
    const char *fields[ADMIN_FIELDS] = {command,
                                        arguments->operands.count ? arguments->operands.items[0] : NULL,
                                        arguments->output, arguments->count};
    for (size_t i = 0; i < ADMIN_FIELDS; i++)
        send(fd, fields[i] ? fields[i] : "", fields[i] ? strlen(fields[i]) + 1 : 1, MSG_NOSIGNAL);
    status = print_answer(fd);
    close(fd);
    if (ferror(stdout))
        log_plain("weir %s: cannot write to standard output", arguments->command->name);
    else if (status < 0)
        log_plain("weir %s: the daemon hung up", arguments->command->name);
    return status < 0 || ferror(stdout) ? EXIT_FAILED : status;
}
