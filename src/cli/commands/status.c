/* `weir status` asks the running daemon for its status. */
#include "cli/arguments.h"
#include "cli/client.h"
#include "cli/command.h"

static int status(struct arguments *arguments)
{
    return ask_daemon(arguments, arguments->json ? "status --json" : "status");
}

const struct command command_status = {
    .name = "status",
    .summary = "show what a running daemon sees, and what is wrong",
    .help = "Usage: weir status [-c FILE | --socket PATH] [--json]\n\n"
            "Prints problems first, then listeners, routes, outputs, collectors, senders that\n"
            "were turned away, and exporters.\n\n" DAEMON_HELP
            "  --json              one JSON object in place of the tables\n\n"
            "Examples:\n"
            "  weir status | grep -F 192.0.2.7\n"
            "  weir status -c weir.yaml --json | jq .problems\n",
    .flags = FLAG_CONFIG | FLAG_SOCKET | FLAG_JSON,
    .run = status,
};
