/* Reloads the configuration of a running daemon: either all of it takes effect, or nothing changes. */
#pragma once

struct daemon;

enum reload_result {
    RELOAD_DONE,
    RELOAD_FAILED,   /* weir is stopping, or cannot apply the configuration while it runs */
    RELOAD_BAD_FILE, /* the configuration, or a file that it names, is invalid */
};

/* Reads the configuration again, applies it, and logs the result. The cause of a failure is left in
 * daemon->reloads. Call it on the main thread, while no worker is held. */
enum reload_result daemon_reload(struct daemon *daemon);
