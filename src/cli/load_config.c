/* Loads a command's configuration, and prints what is wrong with it. */
#include "cli/load_config.h"

#include "weir/base/log.h"
#include "weir/base/network/peer.h"

#include <assert.h>

static void print_warnings(const struct buffer *warnings)
{
    struct bytes rest = buffer_bytes(warnings);
    for (const char *warning; (warning = names_next(&rest));)
        log_plain("%s", warning);
}

struct config *load_config(const struct arguments *arguments)
{
    assert(arguments->config_path);
    struct problem problem = {0};
    struct config *config = config_load(arguments->config_path, &problem);
    if (config)
        print_warnings(&config->warnings);
    else
        log_plain("%s", problem.text);
    return config;
}

struct loaded_config *load_config_with_credentials(const struct arguments *arguments)
{
    struct problem problem = {0};
    struct loaded_config *loaded =
        loaded_config_read((struct config_source){arguments->config_path, &arguments->flags}, &problem);
    if (loaded)
        print_warnings(&loaded->warnings);
    else
        log_plain("%s", problem.text);
    return loaded;
}
