/* The protocol that `weir status`, `weir reload` and `weir tap` speak with the daemon over the admin socket.
 *
 * A request is ADMIN_FIELDS strings, each ended by a zero byte. A field that the command does not use is
 * empty. The answer is a series of lines, and the first byte of each says what the client does with it. A
 * line without one of the two marks goes to standard output. */
#pragma once

enum admin_field {
    ADMIN_COMMAND, /* "status", "status --json", "reload" or "tap" */
    ADMIN_MATCH,   /* tap: the expression */
    ADMIN_OUTPUT,  /* tap: the name of an output */
    ADMIN_COUNT,   /* tap: how many records, in decimal; 0 for no end */
    ADMIN_FIELDS
};

enum {
    ADMIN_TO_STDERR = 1, /* the rest of the line goes to standard error */
    ADMIN_EXIT = 2,      /* marks the last line; one digit follows, which is the exit status */
};
