/* `weir tap` asks the running daemon for its records as they pass. */
#include "cli/arguments.h"
#include "cli/client.h"
#include "cli/command.h"
#include "weir/base/text.h"

#include <inttypes.h>
#include <stdio.h>

static int tap(struct arguments *arguments)
{
    uint64_t count = 0;
    struct label decimal;
    if (arguments->count && (!text_to_u64(arguments->count, &count) || !count))
        return usage_error(arguments, "--count takes a number from 1 up, not '%s'", arguments->count);
    /* The daemon reads the count as a plain decimal number, in which 0 means no end. */
    snprintf(decimal.text, sizeof decimal.text, "%" PRIu64, count);
    arguments->count = arena_copy(&arguments->arena, decimal.text);
    return ask_daemon(arguments, "tap");
}

const struct command command_tap = {
    .name = "tap",
    .summary = "print a running daemon's records as they pass, as JSON lines",
    .help = "Usage: weir tap [EXPR] [OPTION...]\n\n"
            "Prints the records that match the expression, as they are received. What comes\n"
            "too fast to show is left out and counted; the daemon never waits for a tap.\n\n" DAEMON_HELP
            "  --output NAME       the records that this output gets, after the routes' steps\n"
            "  --count N           end after N records\n\n"
            "Examples:\n"
            "  weir tap 'exporter == 192.0.2.7' --count 5\n"
            "  weir tap -c weir.yaml --output billing 'dst_port == 22'\n",
    .flags = FLAG_CONFIG | FLAG_SOCKET | FLAG_TAP,
    .operand_count = 1,
    .run = tap,
};
