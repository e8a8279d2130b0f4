/* What the commands share. */
#pragma once

#include "weir/daemon/keyring.h"

enum { EXIT_OK = 0, EXIT_FAILED = 1, EXIT_USAGE = 2 };

enum flag {
    FLAG_CONFIG = 1 << 0,
    FLAG_ROUTE = 1 << 1, /* --listen, --to, --match, --plaintext */
    FLAG_TLS = 1 << 2,   /* those of TLS_HELP */
    FLAG_ALLOW_NAME = 1 << 3,
    FLAG_PACE = 1 << 4, /* --rate, --repeat */
    FLAG_TRY = 1 << 5,  /* --listener, --exporter, --exporter-name */
};

#define URL_HELP \
    "A URL is udp://, tcp://, tls://, dtls://, sctp://, dtls-sctp:// or sctp-udp://,\na host, and perhaps a port.\n\n"
#define TLS_HELP                                                                    \
    "  --certificate FILE  our certificate, for tls://, dtls:// and dtls-sctp://\n" \
    "  --key FILE          its private key\n"                                       \
    "  --passphrase-file FILE  the key's passphrase, if it has one\n"               \
    "  --ca FILE           the CAs that peers must chain to\n"                      \
    "  --crl FILE          their revocation lists\n"

struct arguments {
    const struct command *command;
    struct arena arena;
    unsigned given; /* the enum flag groups that were used */
    const char *config_path;
    struct config_flags flags;
    const char *rate, *repeat, *listener, *exporter, *exporter_name;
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

extern const struct command command_run, command_check, command_try, command_dump, command_send,
    command_keygen;

/* Returns -1 to go on, or the exit status, after help or a mistake. */
int arguments_parse(struct arguments *arguments, int argc, char **argv);

/* Prints the mistake and where to find help. Returns EXIT_USAGE. */
PRINTF_LIKE(2) int usage_error(const struct arguments *arguments, const char *format, ...);

/* A configuration with its credentials. */
struct setup {
    struct config *config;
    struct keyring *keyring;
};

/* From the file, if one was given, or else the flags. Prints warnings, and the error if it fails. */
MUST_USE bool setup_load(struct setup *setup, const struct arguments *arguments);

/* The same without credentials. */
struct config *setup_load_config(const struct arguments *arguments);
void setup_free(struct setup *setup);

/* Checks that this process may open every collector's transport; see link_prepare. */
MUST_USE bool setup_prepare_links(const struct setup *setup, bool *needs_raw, struct problem *problem);

/* The process's event loop, with room for many sockets. */
struct ev_loop *main_loop(void);
void main_loop_end(struct ev_loop *loop);

/* Calls `stop` on SIGTERM and SIGINT. */
struct stop_signals {
    ev_signal term, interrupt;
    void (*stop)(void *owner);
    void *owner;
};

void stop_signals_start(struct stop_signals *signals, struct ev_loop *loop, void (*stop)(void *owner),
                        void *owner);
void stop_signals_end(struct stop_signals *signals, struct ev_loop *loop);
