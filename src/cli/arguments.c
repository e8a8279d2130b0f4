/* Parses a command's options with getopt_long, from one table of all options. */
#include "cli/arguments.h"

#include "weir/base/log.h"
#include "weir/base/text.h"

#include <getopt.h>
#include <stdio.h>

enum option_kind { OPTION_TEXT, OPTION_LIST, OPTION_SWITCH };

#define AT(member) offsetof(struct arguments, member)

/* `offset` says where the value goes in struct arguments. "config" must stay first, because -c uses row 0. */
static const struct option_row {
    const char *name;
    enum flag group;
    enum option_kind kind;
    size_t offset;
} rows[] = {
    {"config", FLAG_CONFIG, OPTION_TEXT, AT(config_path)},
    {"listen", FLAG_ROUTE, OPTION_LIST, AT(flags.listen)},
    {"to", FLAG_ROUTE, OPTION_LIST, AT(flags.to)},
    {"match", FLAG_ROUTE, OPTION_TEXT, AT(flags.match)},
    {"plaintext", FLAG_ROUTE, OPTION_SWITCH, AT(flags.plaintext)},
    {"certificate", FLAG_TLS, OPTION_TEXT, AT(flags.certificate)},
    {"key", FLAG_TLS, OPTION_TEXT, AT(flags.key)},
    {"ca", FLAG_TLS, OPTION_TEXT, AT(flags.ca)},
    {"crl", FLAG_TLS, OPTION_TEXT, AT(flags.crl)},
    {"passphrase-file", FLAG_TLS, OPTION_TEXT, AT(flags.passphrase_file)},
    {"allow-name", FLAG_ALLOW_NAME, OPTION_LIST, AT(flags.allow_names)},
    {"listener", FLAG_TRY, OPTION_TEXT, AT(listener)},
    {"exporter", FLAG_TRY, OPTION_TEXT, AT(exporter)},
    {"exporter-name", FLAG_TRY, OPTION_TEXT, AT(exporter_name)},
    {"rate", FLAG_PACE, OPTION_TEXT, AT(rate)},
    {"repeat", FLAG_PACE, OPTION_TEXT, AT(repeat)},
    {"log-level", FLAG_LOG, OPTION_TEXT, AT(log_level)},
    {"log-format", FLAG_LOG, OPTION_TEXT, AT(log_format)},
    {"socket", FLAG_SOCKET, OPTION_TEXT, AT(socket)},
    {"json", FLAG_JSON, OPTION_SWITCH, AT(json)},
    {"output", FLAG_TAP, OPTION_TEXT, AT(output)},
    {"count", FLAG_TAP, OPTION_TEXT, AT(count)},
};

/* getopt_long returns OPERAND for an argument that is not an option, and FIRST_ROW plus the row's index for a
 * long option. */
enum { OPERAND = 1, FIRST_ROW = 256 };

int usage_error(const struct arguments *arguments, const char *format, ...)
{
    char text[512];
    va_list values;
    va_start(values, format);
    vsnprintf(text, sizeof text, format, values);
    va_end(values);
    log_plain("weir %s: %s", arguments->command->name, text);
    log_plain("See 'weir %s --help'.", arguments->command->name);
    return EXIT_USAGE;
}

/* Appends to a list, which gets room for `most` items at the first call. */
static void append(struct arguments *arguments, struct text_list *list, const char *text, int most)
{
    if (!list->items)
        list->items = arena_alloc(&arguments->arena, (size_t)most, sizeof(char *));
    list->items[list->count++] = text;
}

/* Stores getopt's current option. Returns -1, or the exit status after a mistake. `*open_list` becomes the
 * list that following operands are added to, or NULL. */
static int store_option(struct arguments *arguments, const struct option_row *row, int argc,
                        struct text_list **open_list)
{
    void *to = (char *)arguments + row->offset;
    if (!(arguments->command->flags & row->group))
        return usage_error(arguments, "--%s is not an option of this command", row->name);
    arguments->given |= row->group;
    *open_list = row->kind == OPTION_LIST && !arguments->command->operand_count ? to : NULL;
    if (row->kind == OPTION_SWITCH)
        *(bool *)to = true;
    else if (row->kind == OPTION_LIST)
        append(arguments, to, optarg, argc);
    else if (*(const char **)to)
        return usage_error(arguments, "--%s is given twice", row->name);
    else
        *(const char **)to = optarg;
    return -1;
}

static int unknown_option(const struct arguments *arguments, const char *typed)
{
    struct suggestion suggestion = {.typed = typed};
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct label name;
        snprintf(name.text, sizeof name.text, "--%s", rows[i].name);
        if (arguments->command->flags & rows[i].group)
            suggestion_offer(&suggestion, name.text);
    }
    return usage_error(arguments, "unknown option '%s'%s", typed, suggestion_label(&suggestion).text);
}

/* Returns whether the option was typed in full. getopt accepts any unambiguous prefix, but a new option could
 * make that prefix ambiguous and break a user's script. */
static bool is_spelt_out(const char *typed, const char *name)
{
    return strcspn(typed, "=") == strlen(name) + 2;
}

int arguments_parse(struct arguments *arguments, int argc, char **argv)
{
    struct option options[COUNT_OF(rows) + 2] = {[COUNT_OF(rows)] = {"help", no_argument, NULL, 'h'}};
    for (size_t i = 0; i < COUNT_OF(rows); i++)
        options[i] =
            (struct option){rows[i].name, rows[i].kind == OPTION_SWITCH ? no_argument : required_argument,
                            NULL, FIRST_ROW + (int)i};

    /* "--to A B" means the same as "--to A --to B". */
    struct text_list *open_list = NULL;
    int status = -1;
    for (int code, at = 1; status < 0 && (code = getopt_long(argc, argv, "-:c:h", options, NULL)) != -1;
         at = optind) {
        if (code == 'h') {
            fputs(arguments->command->help, stdout);
            status = EXIT_OK;
        } else if (code == OPERAND) {
            append(arguments, open_list ? open_list : &arguments->operands, optarg, argc);
        } else if (code == ':') {
            status = usage_error(arguments, "%s needs a value", argv[at]);
        } else if (code == 'c' ||
                   (code >= FIRST_ROW && is_spelt_out(argv[at], rows[code - FIRST_ROW].name))) {
            status = store_option(arguments, &rows[code == 'c' ? 0 : code - FIRST_ROW], argc, &open_list);
        } else {
            status = unknown_option(arguments, argv[at]);
        }
    }
    while (status < 0 && optind < argc)
        append(arguments, &arguments->operands, argv[optind++], argc);

    size_t wanted = arguments->command->operand_count;
    if (status < 0 && arguments->operands.count > wanted)
        return usage_error(arguments, "unexpected argument '%s'", arguments->operands.items[wanted]);
    if (status < 0 && arguments->operands.count < wanted && arguments->command->operands)
        return usage_error(arguments, "it needs %s", arguments->command->operands);
    return status;
}
