/* Parses the options and operands that follow a command's name. */
#pragma once

#include "cli/command.h"
#include "weir/config/config.h"

/* The strings point into argv, and are NULL for options that were not given. Each command checks their values
 * itself. */
struct arguments {
    const struct command *command;
    struct arena arena; /* freed when the command returns */
    unsigned given;     /* the enum flag groups that were used */
    const char *config_path;
    struct config_flags flags;
    const char *rate, *repeat, *listener, *exporter, *exporter_name;
    const char *log_level, *log_format, *socket, *output, *count;
    bool json;
    struct text_list operands;
};

/* Fills `arguments`, whose `command` must be set; argv[0] is that command's name. Returns -1 if the command
 * should run. Otherwise it has printed the help or a mistake, and returns the exit status. */
int arguments_parse(struct arguments *arguments, int argc, char **argv);

/* Prints the mistake and where to find help. Returns EXIT_USAGE. */
PRINTF_LIKE(2) int usage_error(const struct arguments *arguments, const char *format, ...);
