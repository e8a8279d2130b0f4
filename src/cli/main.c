/* The program's entry point. It finds the command that the first argument names, and runs it. */
#include "cli/arguments.h"
#include "cli/command.h"
#include "weir/base/log.h"
#include "weir/base/text.h"
#include "weir/transport/tls/tls_memory.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

/* The help lists the commands in this order. */
static const struct command *const commands[] = {&command_run,    &command_check,  &command_try,
                                                 &command_status, &command_reload, &command_tap,
                                                 &command_dump,   &command_send,   &command_keygen};

static void print_help(FILE *to)
{
    fputs("weir is an IPFIX mediator: it collects flow records from routers, filters and\n"
          "rewrites them by policy, and exports them to collectors.\n\n"
          "Usage: weir COMMAND [OPTION...]\n\nCommands:\n",
          to);
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        fprintf(to, "  %-7s %s\n", commands[i]->name, commands[i]->summary);
    fputs("\nExamples:\n"
          "  weir run --listen udp://0.0.0.0:2055 --to tcp://collector.example.net\n"
          "  weir check -c weir.yaml && weir run -c weir.yaml\n"
          "  weir try -c weir.yaml capture.pcap\n"
          "  weir status -c weir.yaml\n"
          "  weir dump udp://0.0.0.0:2055\n"
          "  weir send capture.pcap udp://127.0.0.1:2055\n\n"
          "'weir COMMAND --help' has a command's options; 'weir --version' the version.\n"
          "Exit status: 0 success, 1 failure at run time, 2 bad usage or configuration.\n",
          to);
}

/* Runs the command that argv[0] names, and returns the exit status. */
static int dispatch(int argc, char **argv)
{
    struct suggestion suggestion = {.typed = argv[0]};
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        suggestion_offer(&suggestion, commands[i]->name);
        if (strcmp(argv[0], commands[i]->name) != 0)
            continue;
        struct arguments arguments = {.command = commands[i]};
        int status = arguments_parse(&arguments, argc, argv);
        if (status < 0)
            status = commands[i]->run(&arguments);
        arena_free(&arguments.arena);
        return status;
    }
    log_plain("weir: unknown command '%s'%s", argv[0], suggestion_label(&suggestion).text);
    log_plain("See 'weir --help'.");
    return EXIT_USAGE;
}

/* If a standard stream is closed, the next socket or file would get its descriptor, and the log or the
 * records would be written there. So a placeholder takes the descriptor. It can be neither read nor written,
 * so the stream still behaves as closed. */
static void reserve_standard_streams(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/", O_PATH) < 0)
            _exit(EXIT_FAILED);
}

/* The process inherits its parent's signal mask, and libev does not unblock the signals that it watches. */
static void unblock_signals(void)
{
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
}

int main(int argc, char **argv)
{
    reserve_standard_streams();
    unblock_signals();
    tls_memory_init();
    if (argc < 2) {
        print_help(stderr);
        return EXIT_USAGE;
    }
    if (strcmp(argv[1], "help") == 0 && argc > 2)
        return dispatch(2, (char *[]){argv[2], (char[]){"--help"}, NULL});
    if (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0 || strcmp(argv[1], "help") == 0) {
        print_help(stdout);
        return EXIT_OK;
    }
    if (strcmp(argv[1], "--version") == 0) {
        puts("weir " WEIR_VERSION);
        return EXIT_OK;
    }
    return dispatch(argc - 1, argv + 1);
}
