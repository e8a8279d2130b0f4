#include "weir/config/schema.h"

#include <pwd.h>
#include <stdlib.h>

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

/* In the order in which they refer to each other. */
static const struct key top_keys[] = {
    {.name = "tls", .parse = parse_tls_section},
    {"listeners", parse_listeners, .required = true},
    {"outputs", parse_outputs, .required = true},
    {"elements", parse_elements, IN(config, dictionary)},
    {"routes", parse_routes, .required = true},
    {"shutdown_timeout", parse_duration, offsetof(struct config, shutdown_timeout), .fallback = "5s"},
    {"workers", parse_only_choice, .choices = (const char *const[]){"1", NULL}},
    {"user", parse_user, .offset = offsetof(struct config, user)},
    {.name = "admin"},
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

/* From here on, each collector of a mirror is an output by itself, and routes lead to all of them. */
static void split_mirrors(struct config *config)
{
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
        return loader->config;
    }
    config_free(loader->config);
    return NULL;
}

struct config *config_load(const char *path, struct problem *problem)
{
    struct config *config = config_new();
    struct arena *arena = &config->arena;
    const char *slash = strrchr(path, '/');
    struct loader loader = {
        .config = config,
        .arena = arena,
        .folder = slash ? arena_text(arena, path, size_max((size_t)(slash - path), 1)) : "",
        .problem = problem,
    };
    return config_read(&loader, node_read_yaml(arena_text(arena, path, strlen(path)), arena, problem));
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
