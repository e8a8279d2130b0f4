/* What the commands share. */
#pragma once

#include "weir/base/log.h"
#include "weir/base/network/peer.h"
#include "weir/daemon/common/loaded_config.h"

#include <ev.h>

enum { EXIT_OK = 0, EXIT_FAILED = 1, EXIT_USAGE = 2 };

enum flag {
    FLAG_CONFIG = 1 << 0,
    FLAG_ROUTE = 1 << 1, /* --listen, --to, --match, --plaintext */
    FLAG_TLS = 1 << 2,   /* those of TLS_HELP */
    FLAG_ALLOW_NAME = 1 << 3,
    FLAG_PACE = 1 << 4, /* --rate, --repeat */
    FLAG_TRY = 1 << 5,  /* --listener, --exporter, --exporter-name */
    FLAG_LOG = 1 << 6,  /* --log-level, --log-format */
    FLAG_SOCKET = 1 << 7,
    FLAG_JSON = 1 << 8,
    FLAG_TAP = 1 << 9, /* --output, --count */
};

#define URL_HELP \
    "A URL is udp://, tcp://, tls://, dtls://, sctp://, dtls-sctp:// or sctp-udp://,\na host, and perhaps a port; or kafka://BROKER/TOPIC.\n\n"
#define TLS_HELP                                                       \
    "  --certificate FILE  our certificate, for TLS, DTLS and Kafka\n" \
    "  --key FILE          its private key\n"                          \
    "  --passphrase-file FILE  the key's passphrase, if it has one\n"  \
    "  --ca FILE           the CAs that peers must chain to\n"         \
    "  --crl FILE          their revocation lists\n"

struct arguments {
    const struct command *command;
    struct arena arena;
    unsigned given; /* the enum flag groups that were used */
    const char *config_path;
    struct config_flags flags;
    const char *rate, *repeat, *listener, *exporter, *exporter_name;
    const char *log_level, *log_format, *socket, *output, *count;
    bool json;
    struct text_list operands;
};

struct command {
    const char *name;
    const char *summary;
    const char *help;
    unsigned flags; /* that it takes */
    size_t operand_count;
    const char *operands; /* their names; NULL if they may be left out */
    int (*run)(struct arguments *arguments);
};

extern const struct command command_run, command_check, command_try, command_status, command_reload,
    command_tap, command_dump, command_send, command_keygen;

/* Returns -1 to go on, or the exit status, after help or a mistake. */
int arguments_parse(struct arguments *arguments, int argc, char **argv);

/* Prints the mistake and where to find help. Returns EXIT_USAGE. */
PRINTF_LIKE(2) int usage_error(const struct arguments *arguments, const char *format, ...);

/* From the file, if one was given, or else the flags. They print warnings, and the error if they give NULL.
 * The second is for a file, and reads no credentials. */
struct loaded_config *load_config_with_credentials(const struct arguments *arguments);
struct config *load_config(const struct arguments *arguments);

/* Before any socket: room for many, and no signal for a failed write. */
void prepare_process(void);

#define DAEMON_HELP                                                              \
    "  -c, --config FILE   the daemon's configuration, which names its socket\n" \
    "  --socket PATH       the socket itself (default: " DEFAULT_SOCKET ")\n"
#define DEFAULT_SOCKET "/run/weir/weir.sock"

/* client.c: puts a request to the running daemon, prints its answer, and returns the exit status. */
int ask_daemon(struct arguments *arguments, const char *command);

/* Calls `stop` on SIGTERM and SIGINT. */
struct stop_signals {
    ev_signal term, interrupt;
    void (*stop)(void *owner);
    void *owner;
};

void stop_signals_start(struct stop_signals *signals, struct ev_loop *loop, void (*stop)(void *owner),
                        void *owner);
void stop_signals_end(struct stop_signals *signals, struct ev_loop *loop);
