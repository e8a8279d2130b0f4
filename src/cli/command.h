/* How a command describes itself to main.c. Each file in commands/ defines one. */
#pragma once

#include <stddef.h>

enum {
    EXIT_OK = 0,
    EXIT_FAILED = 1, /* a failure at run time */
    EXIT_USAGE = 2,  /* a mistake on the command line or in the configuration */
};

/* The groups of options. A command accepts either all options of a group, or none. */
enum flag {
    FLAG_CONFIG = 1 << 0,     /* -c, --config */
    FLAG_ROUTE = 1 << 1,      /* --listen, --to, --match, --plaintext */
    FLAG_TLS = 1 << 2,        /* --certificate, --key, --passphrase-file, --ca, --crl */
    FLAG_ALLOW_NAME = 1 << 3, /* --allow-name */
    FLAG_PACE = 1 << 4,       /* --rate, --repeat */
    FLAG_TRY = 1 << 5,        /* --listener, --exporter, --exporter-name */
    FLAG_LOG = 1 << 6,        /* --log-level, --log-format */
    FLAG_SOCKET = 1 << 7,     /* --socket */
    FLAG_JSON = 1 << 8,       /* --json */
    FLAG_TAP = 1 << 9,        /* --output, --count */
};

struct arguments;

struct command {
    const char *name;
    const char *summary;  /* one line for `weir --help` */
    const char *help;     /* the text of `weir NAME --help` */
    unsigned flags;       /* the enum flag groups that it accepts */
    size_t operand_count; /* how many arguments it takes that are not options */
    const char *operands; /* describes them in an error message; NULL if they may be left out */
    int (*run)(struct arguments *arguments); /* returns the exit status */
};

extern const struct command command_run, command_check, command_try, command_status, command_reload,
    command_tap, command_dump, command_send, command_keygen;
