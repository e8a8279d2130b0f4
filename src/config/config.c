/* Loads a configuration: holds the table of top-level keys, runs the validation, and splits mirror outputs
 * into their queues. */
#include "weir/config/config.h"

#include "config/loader.h"
#include "config/parsers.h"
#include "config/schema.h"
#include "config/sections.h"
#include "config/validate.h"
#include "weir/base/log.h"

#include <pwd.h>
#include <stdlib.h>
#include <strings.h>

/* Accepts the name or the numeric ID of a user that exists on this host. */
static bool parse_user(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    if (!schema_text(loader, key, value))
        return false;
    struct passwd entry, *found = NULL;
    char storage[4096];
    uint64_t number;
    getpwnam_r(value->text, &entry, storage, sizeof storage, &found);
    if (!found && text_to_u64(value->text, &number) && number <= UINT32_MAX)
        getpwuid_r((uid_t)number, &entry, storage, sizeof storage, &found);
    if (!found)
        return FAIL_AT(loader->problem, value->place, "there is no user '%s' on this host", value->text);
    *(struct user_config *)to = (struct user_config){
        arena_text(loader->arena, found->pw_name, strlen(found->pw_name)), found->pw_uid, found->pw_gid};
    return true;
}

/* Loads each named file into the site's dictionary. */
static bool parse_elements(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    for (size_t i = 0; i < node_count(value); i++) {
        struct path_setting file;
        if (!parse_path(loader, key, node_item(value, i), &file))
            return false;
        if (!dictionary_load(to, file.path, field_name_is_reserved, loader->problem))
            return schema_fail_at(loader, file.place);
    }
    return schema_check_filled(loader, key, value);
}

/* Parses "ADDRESS:PORT", with or without http:// in front, into a tcp:// URL. */
static bool parse_http(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct url *url = *(struct url **)to = arena_alloc(loader->arena, 1, sizeof *url);
    if (!schema_text(loader, key, value))
        return false;
    struct problem text; /* used only as a buffer for formatting */
    problem_set(&text, "tcp://%s", value->text + (strncasecmp(value->text, "http://", 7) == 0 ? 7 : 0));
    return url_parse_probe(text.text, url, loader->problem) ||
           FAIL_AT(loader->problem, value->place,
                   "'http' is an address and a port, such as 127.0.0.1:9739, not '%s'", value->text);
}

/* For "auto", the number of workers stays 0. */
static bool parse_workers(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    if (!schema_text(loader, key, value))
        return false;
    if (strcasecmp(value->text, "auto") == 0)
        return true;
    return text_to_u64(value->text, &(uint64_t){0})
               ? parse_count(loader, key, value, to)
               : FAIL_AT(loader->problem, value->place, "'workers' is a number or auto, not '%s'",
                         value->text);
}

static const struct key admin_keys[] = {
    {"http", parse_http, IN(admin_config, http)},
    {"socket", parse_path, IN(admin_config, socket)},
    {0},
};

static const struct key log_keys[] = {
    {"level", parse_choice, IN(log_config, level), "info", .choices = log_level_names},
    {"format", parse_choice, IN(log_config, format), "text", .choices = log_format_names},
    {0},
};

/* The order matters: a section can refer only to the sections above it. */
static const struct key top_keys[] = {
    {.name = "tls", .parse = parse_tls_section},
    {"listeners", parse_listeners, .required = true},
    {"outputs", parse_outputs, .required = true},
    {"elements", parse_elements, IN(config, dictionary)},
    {.name = "exporters", .parse = parse_exporters},
    {"routes", parse_routes, .required = true},
    {"shutdown_timeout", parse_duration, offsetof(struct config, shutdown_timeout), .fallback = "5s"},
    {"workers", parse_workers, IN(config, workers), "1", .min = 1, .max = WORKERS_MAX},
    {"user", parse_user, .offset = offsetof(struct config, user)},
    {"admin", parse_nested, IN(config, admin), .keys = admin_keys},
    {"log", parse_nested, IN(config, log), "", .keys = log_keys},
    {"state_dir", parse_path, IN(config, state_dir)},
    {0},
};

struct config *config_new(void)
{
    struct config *config = calloc(1, sizeof *config);
    if (!config)
        out_of_memory();
    return config;
}

static size_t queue_count(const struct output_config *output)
{
    return output->mode == MODE_MIRROR ? output->collectors.count : 1;
}

/* Replaces each mirror output with one output for each of its collectors, and makes the routes lead to all of
 * them. The rest of weir can then treat every output as one queue. */
static void split_mirrors(struct config *config)
{
    /* first[i] is the new index of the first queue of output i. */
    size_t *first = arena_alloc(&config->arena, config->output_count + 1, sizeof *first);
    for (size_t i = 0; i < config->output_count; i++)
        first[i + 1] = first[i] + queue_count(&config->outputs[i]);
    struct output_config *queues = arena_alloc(&config->arena, first[config->output_count], sizeof *queues);
    for (size_t i = 0; i < config->output_count; i++) {
        for (size_t copy = 0; copy < queue_count(&config->outputs[i]); copy++) {
            struct output_config *queue = &queues[first[i] + copy];
            *queue = config->outputs[i];
            queue->is_copy = copy;
            if (queue->mode == MODE_MIRROR)
                queue->collectors = (struct collector_list){queue->collectors.items + copy, 1};
        }
    }
    for (struct route *route = config->routes; route < config->routes + config->route_count; route++) {
        struct buffer to = {0};
        for (size_t slot = 0; slot < route->to.count; slot++)
            for (size_t index = first[route->to.items[slot]]; index < first[route->to.items[slot] + 1];
                 index++)
                buffer_put(&to, &index, sizeof index);
        route->to.count = to.len / sizeof(size_t);
        route->to.items = arena_adopt(&config->arena, &to);
    }
    config->outputs = queues;
    config->output_count = first[config->output_count];
}

struct config *config_read(struct loader *loader, const struct node *root)
{
    if (root && schema_read(loader, root, top_keys, "the configuration", loader->config) &&
        config_validate(loader, root)) {
        split_mirrors(loader->config);
        loader->config->root = root;
        loader->config->folder = loader->folder;
        return loader->config;
    }
    config_free(loader->config);
    return NULL;
}

/* Returns the folder that holds the file, or "" if the path has no slash. */
static const char *folder_of(const char *path, struct arena *arena)
{
    const char *slash = strrchr(path, '/');
    return slash ? arena_text(arena, path, size_max((size_t)(slash - path), 1)) : "";
}

struct config *config_load(const char *path, struct problem *problem)
{
    struct config *config = config_new();
    struct arena *arena = &config->arena;
    struct loader loader = {
        .config = config, .arena = arena, .folder = folder_of(path, arena), .problem = problem};
    return config_read(&loader, node_read_yaml(arena_text(arena, path, strlen(path)), arena, problem));
}

const char *config_find_socket(const char *path, struct arena *arena, struct problem *problem)
{
    struct loader loader = {.arena = arena, .folder = folder_of(path, arena), .problem = problem};
    const struct node *root = node_read_yaml(path, arena, problem),
                      *admin = root ? node_get(root, "admin") : NULL,
                      *value = admin ? node_get(admin, "socket") : NULL;
    struct path_setting socket = {0};
    if (root && !value)
        problem_set(problem,
                    "%s has no 'admin: {socket: PATH}' to reach the daemon by; adding it needs a restart",
                    path);
    return value && parse_path(&loader, &(struct key){.name = "socket"}, value, &socket) ? socket.path : NULL;
}

void config_free(struct config *config)
{
    if (!config)
        return;
    dictionary_free(&config->dictionary);
    arena_free(&config->arena);
    buffer_free(&config->warnings);
    free(config);
}
