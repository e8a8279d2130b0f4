/* Opens Unix stream sockets, also at paths that are longer than a socket address can hold. */
#pragma once

/* Returns a connected, blocking socket, or -1 with errno set. */
int unix_connect(const char *path);

/* Returns a listening, non-blocking socket whose file has the mode 0600, or -1 with errno set. It replaces a
 * socket file on which nobody listens. */
int unix_listen(const char *path);
