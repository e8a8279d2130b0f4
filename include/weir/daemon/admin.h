/* The admin socket, and the protocol that `weir status`, `reload` and `tap` speak over it.
 *
 * A request is ADMIN_FIELDS texts, each with its terminator. The answer is lines: for standard output, or
 * after ADMIN_TO_STDERR for standard error; the last is ADMIN_EXIT and a digit, the exit status. */
#pragma once

#include "weir/base/problem.h"

enum admin_field { ADMIN_COMMAND, ADMIN_MATCH, ADMIN_OUTPUT, ADMIN_COUNT, ADMIN_FIELDS };
enum { ADMIN_TO_STDERR = 1, ADMIN_EXIT = 2 };

struct daemon;

/* NULL with the cause. */
struct admin *admin_open(struct daemon *daemon, struct problem *problem);
void admin_close(struct admin *admin);

/* unix_socket.c. A path may be longer than a socket address holds. Both give -1 with errno; the second takes
 * the place of a socket that nobody listens on, and gives the new one mode 0600. */
int unix_connect(const char *path);
int unix_listen(const char *path);
