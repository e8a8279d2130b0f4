/* `weir check` loads a configuration as the daemon would, and reports whether it is valid. */
#include "cli/arguments.h"
#include "cli/command.h"
#include "cli/load_config.h"
#include "weir/base/text.h"

#include <stdio.h>

static int check(struct arguments *arguments)
{
    if (!arguments->config_path)
        return usage_error(arguments, "it needs -c FILE");
    struct loaded_config *loaded = load_config_with_credentials(arguments);
    if (!loaded)
        return EXIT_USAGE;
    const struct config *config = loaded->config;
    /* A mirror output has one entry for each collector, but counts once. */
    size_t outputs = 0;
    for (size_t i = 0; i < config->output_count; i++)
        outputs += !config->outputs[i].is_copy;
    printf("%s is valid: %zu listener%s, %zu route%s, %zu output%s\n", arguments->config_path,
           config->listener_count, plural(config->listener_count), config->route_count,
           plural(config->route_count), outputs, plural(outputs));
    loaded_config_unref(loaded);
    return EXIT_OK;
}

const struct command command_check = {
    .name = "check",
    .summary = "validate a configuration file without running it",
    .help = "Usage: weir check -c FILE\n\n"
            "Validates the keys, field names, expressions, certificates and keys of a\n"
            "configuration, without the network. A mistake is printed as\n"
            "FILE:LINE:COL: cause, with exit status 2.\n\n"
            "Example:\n"
            "  weir check -c policies/relay.yaml\n",
    .flags = FLAG_CONFIG,
    .run = check,
};
