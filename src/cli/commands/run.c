/* `weir run` checks its options, loads the configuration and runs the daemon. */
#include "cli/arguments.h"
#include "cli/command.h"
#include "cli/help.h"
#include "cli/process.h"
#include "weir/base/log.h"
#include "weir/daemon/daemon.h"

#include <strings.h>

/* Sets `*index` to the place of `typed` in `names`, or to -1 if the option was not given. Returns false if
 * `typed` is none of the names. */
static bool find_name(const char *typed, const char *const *names, int *index)
{
    for (*index = 0; typed && names[*index]; ++*index)
        if (strcasecmp(typed, names[*index]) == 0)
            return true;
    *index = -1;
    return !typed;
}

static int run(struct arguments *arguments)
{
    struct daemon_options options = {.source = {arguments->config_path, &arguments->flags}};
    if (arguments->config_path && arguments->given & ~(FLAG_CONFIG | FLAG_LOG))
        return usage_error(arguments, "give either -c FILE or the other options, not both");
    if (!arguments->config_path && (!arguments->flags.listen.count || !arguments->flags.to.count))
        return usage_error(arguments, "it needs -c FILE, or --listen URL and --to URL");
    if (!find_name(arguments->log_level, log_level_names, &options.log.level))
        return usage_error(arguments, "--log-level is debug, info, warn or error, not '%s'",
                           arguments->log_level);
    if (!find_name(arguments->log_format, log_format_names, &options.log.format))
        return usage_error(arguments, "--log-format is text or json, not '%s'", arguments->log_format);

    /* A SIGHUP that comes before the daemon handles it has nothing to reload, and must not end the
     * process. */
    signal(SIGHUP, SIG_IGN);
    daemon_configure_log(&options, NULL);
    struct problem problem = {0};
    struct loaded_config *loaded = loaded_config_read(options.source, &problem);
    if (!loaded) {
        log_plain("%s", problem.text);
        return EXIT_USAGE;
    }
    prepare_process();
    if (daemon_run(&options, loaded, &problem))
        return EXIT_OK;
    log_error("%s", problem.text);
    return EXIT_FAILED;
}

const struct command command_run = {
    .name = "run",
    .summary = "run the mediator in the foreground",
    .help =
        "Usage: weir run -c FILE\n"
        "       weir run --listen URL... --to URL... [OPTION...]\n\n"
        "Runs until SIGTERM or SIGINT, then drains its queues and logs its totals.\nSIGHUP reloads.\n" URL_HELP
        "  -c, --config FILE   the configuration, in place of all but the log options\n"
        "  --listen URL        take IPFIX, NetFlow v9 and v5 here\n"
        "  --to URL            a collector, or file:///FOLDER; each gets a copy\n"
        "  --match EXPR        pass only the flows that match\n" TLS_HELP
        "  --allow-name NAME   a certificate name that may connect: r1.example.net,\n"
        "                      '*.example.net', or any\n"
        "  --plaintext         let records that came in protected leave unprotected\n"
        "  --log-level LEVEL   debug, info (the default), warn or error\n"
        "  --log-format FORMAT text (the default) or json\n\n"
        "Examples:\n"
        "  weir run --listen udp://0.0.0.0:2055 --to udp://192.0.2.8 --to tcp://192.0.2.9\n"
        "  weir run --listen udp://0.0.0.0 --to udp://192.0.2.8 --match 'dst_port in [80, 443]'\n"
        "  weir run --listen tls://0.0.0.0 --to udp://127.0.0.1:9995 --allow-name any \\\n"
        "           --certificate weir.pem --key weir.key --ca ca.pem\n",
    .flags = FLAG_CONFIG | FLAG_ROUTE | FLAG_TLS | FLAG_ALLOW_NAME | FLAG_LOG,
    .run = run,
};
