/* `weir reload` asks the running daemon to read its configuration again. */
#include "cli/arguments.h"
#include "cli/client.h"
#include "cli/command.h"

static int reload(struct arguments *arguments)
{
    return ask_daemon(arguments, "reload");
}

const struct command command_reload = {
    .name = "reload",
    .summary = "make a running daemon read its files again",
    .help = "Usage: weir reload [-c FILE | --socket PATH]\n\n"
            "The daemon reads the configuration that it was started with, and the files that\n"
            "it names. If anything is wrong, nothing changes, the cause is printed, and the\n"
            "exit status is not 0.\n\n" DAEMON_HELP "\nExample:\n"
            "  weir reload -c weir.yaml\n",
    .flags = FLAG_CONFIG | FLAG_SOCKET,
    .run = reload,
};
