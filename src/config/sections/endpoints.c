/* The sections `tls`, `listeners` and `outputs`. */
#include "config/loader.h"
#include "config/parsers.h"
#include "config/schema.h"
#include "config/sections.h"
#include "config/validate.h"

#include <strings.h>
#include <sys/stat.h>

enum { ALL_COLLECTORS_MAX = 4096, ALL_CREDENTIALS_MAX = 128 << 20, ALLOWED_NAMES_MAX = 16384 };

static bool parse_tls_name(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    const struct config *config = loader->config;
    size_t index;
    if (value->kind == NODE_MAP)
        return FAIL_AT(loader->problem, value->place,
                       "'tls' takes the name of an entry in the top-level tls section");
    if (!schema_text(loader, key, value) ||
        !schema_find(loader, value, config->tls, config->tls_count, sizeof *config->tls, "tls entry", &index))
        return false;
    *(const struct tls_config **)to = &config->tls[index];
    return true;
}

static bool parse_allow(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct address_set *set = *(struct address_set **)to = arena_alloc(loader->arena, 1, sizeof *set);
    bool ok = schema_check_filled(loader, key, value);
    for (size_t i = 0; ok && i < node_count(value); i++) {
        const struct node *item = node_item(value, i);
        ok = schema_text(loader, key, item) &&
             (address_set_add(set, item->text, loader->problem) || schema_fail_at(loader, item->place));
    }
    address_set_seal(set, loader->arena);
    return ok;
}

static bool parse_allow_names(struct loader *loader, const struct key *key, const struct node *value,
                              void *to)
{
    if (!schema_check_length(loader, key, value, ALLOWED_NAMES_MAX) ||
        !parse_text_list(loader, key, value, to))
        return false;
    for (size_t i = 0; i < node_count(value); i++) {
        const struct node *item = node_item(value, i);
        bool wildcard = strncmp(item->text, "*.", 2) == 0 && item->text[2];
        if (strchr(item->text + wildcard, '*'))
            return FAIL_AT(
                loader->problem, item->place,
                "* can only be the whole first label, as in *.example.net; 'any' admits every name");
        if (item->text[strlen(item->text) - 1] == '.')
            return FAIL_AT(loader->problem, item->place, "names in certificates have no final dot");
        if (strchr(item->text, '/') && !item->text[strspn(item->text, "0123456789abcdefABCDEF.:/")])
            return FAIL_AT(loader->problem, item->place,
                           "a prefix is no certificate name; 'allow' limits source addresses");
    }
    return true;
}

/* Each entry loads its own copy of a file. What is wrong with the file shows then. */
static bool parse_credential(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    const struct path_setting *file = to;
    struct stat status;
    if (!parse_path(loader, key, value, to))
        return false;
    if (stat(file->path, &status) == 0)
        loader->credential_bytes += (size_t)status.st_size;
    return loader->credential_bytes <= ALL_CREDENTIALS_MAX ||
           FAIL_AT(loader->problem, value->place, "with %s, the files of the tls entries are larger than %s",
                   file->path, size_label(ALL_CREDENTIALS_MAX).text);
}

static const struct key tls_keys[] = {
    {"certificate", parse_credential, IN(tls_config, certificate), .required = true},
    {"key", parse_credential, IN(tls_config, key), .required = true},
    {"ca", parse_credential, IN(tls_config, ca), .required = true},
    {"crl", parse_credential, IN(tls_config, crl)},
    {"passphrase_file", parse_credential, IN(tls_config, passphrase_file)},
    {0},
};

static const struct key limit_keys[] = {
    {"sessions", parse_count, IN(listener_limits, sessions), "65536", .min = 1},
    {"sessions_per_source", parse_count, IN(listener_limits, sessions_per_source), "2048", .min = 1},
    {"templates", parse_count, IN(listener_limits, templates), .min = 1},
    {"handshakes_per_second", parse_count, IN(listener_limits, handshakes_per_second), "1000", .min = 1},
    {0},
};

#define SCTP_TIMER_KEYS                                                                                       \
    {"heartbeat", parse_duration, IN(sctp_tuning, heartbeat), "5s", .min = 10, .max = INT32_MAX},             \
        {"rto_initial", parse_duration, IN(sctp_tuning, rto_initial), "1s", .min = 10, .max = INT32_MAX},     \
        {"rto_min", parse_duration, IN(sctp_tuning, rto_min), "1s", .min = 10, .max = INT32_MAX},             \
        {"rto_max", parse_duration, IN(sctp_tuning, rto_max), "10s", .min = 10, .max = INT32_MAX},            \
        {"retransmissions", parse_count, IN(sctp_tuning, retransmissions), "6", .min = 1, .max = UINT16_MAX}, \
    {                                                                                                         \
        "path_retransmissions", parse_count, IN(sctp_tuning, path_retransmissions), "3", .min = 1,            \
                                                                                         .max = UINT16_MAX    \
    }

static const struct key listener_sctp_keys[] = {
    {"streams", parse_count, IN(sctp_tuning, streams), "256", .min = 1, .max = UINT16_MAX},
    SCTP_TIMER_KEYS,
    {0},
};

static const struct key output_sctp_keys[] = {
    {"streams", parse_count, IN(sctp_tuning, streams), "16", .min = 1, .max = UINT16_MAX},
    {"lifetime", parse_duration, IN(sctp_tuning, lifetime), .min = 1, .max = INT32_MAX},
    SCTP_TIMER_KEYS,
    {0},
};

/* A default gives way to the values that were written. */
static bool parse_sctp(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct sctp_tuning *sctp = to;
    if (!parse_nested(loader, key, value, to))
        return false;
    if (!node_get(value, "rto_min"))
        sctp->rto_min = mono_min(sctp->rto_min, mono_min(sctp->rto_initial, sctp->rto_max));
    if (!node_get(value, "rto_max"))
        sctp->rto_max = mono_max(sctp->rto_max, mono_max(sctp->rto_initial, sctp->rto_min));
    if (!node_get(value, "rto_initial"))
        sctp->rto_initial = mono_min(mono_max(sctp->rto_initial, sctp->rto_min), sctp->rto_max);
    return (sctp->rto_min <= sctp->rto_initial && sctp->rto_initial <= sctp->rto_max) ||
           FAIL_AT(loader->problem, value->place,
                   "'rto_min', 'rto_initial' and 'rto_max' must rise in that order");
}

static const struct key listener_keys[] = {
    {"url", parse_url, IN(listener_config, url), .required = true},
    {"allow", parse_allow, IN(listener_config, allow)},
    {"tls", parse_tls_name, IN(listener_config, tls)},
    {"allow_names", parse_allow_names, IN(listener_config, allow_names)},
    {"template_lifetime", parse_duration, IN(listener_config, template_lifetime), "90m", .min = 1},
    {"hold", parse_duration, IN(listener_config, hold), .fallback = "30m"},
    {"limits", parse_nested, IN(listener_config, limits), "", .keys = limit_keys},
    {"handshake_timeout", parse_duration, IN(listener_config, handshake_timeout), "10s", .min = 100},
    {"idle_timeout", parse_duration, IN(listener_config, idle_timeout), "90m", .min = 100},
    {"sctp", parse_sctp, IN(listener_config, sctp), "", .keys = listener_sctp_keys},
    {"ignore_source_port", parse_bool, IN(listener_config, ignore_source_port)},
    {"proxy_protocol", parse_bool, IN(listener_config, proxy_protocol)},
    {"trust_origin", parse_bool, IN(listener_config, trust_origin)},
    {"kafka", parse_kafka, IN(listener_config, kafka)},
    {0},
};

static bool parse_health(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct url *url = *(struct url **)to = arena_alloc(loader->arena, 1, sizeof *url);
    return schema_text(loader, key, value) &&
           (url_parse_probe(value->text, url, loader->problem) || schema_fail_at(loader, value->place));
}

static const struct key collector_keys[] = {
    {"url", parse_url, IN(collector_config, url), .required = true},
    {"name", parse_text, IN(collector_config, name)},
    {"health", parse_health, IN(collector_config, health)},
    {"weight", parse_count, IN(collector_config, weight), .min = 1, .max = 1000000},
    {0},
};

static bool parse_collectors(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct collector_list *list = to;
    list->count = node_count(value);
    if (list->count > COLLECTORS_MAX)
        return FAIL_AT(loader->problem, value->place, "an output has at most %d collectors", COLLECTORS_MAX);
    loader->collectors += list->count;
    if (loader->collectors > ALL_COLLECTORS_MAX)
        return FAIL_AT(loader->problem, value->place, "the outputs have more than %d collectors",
                       ALL_COLLECTORS_MAX);
    list->items = arena_alloc(loader->arena, list->count, sizeof *list->items);
    for (size_t i = 0; i < list->count; i++) {
        struct collector_config *collector = &list->items[i];
        const struct node *item = collector->node = node_item(value, i);
        collector->weight = 1;
        if (item->kind == NODE_MAP ? !schema_read(loader, item, collector_keys, "a collector", collector)
                                   : !parse_url(loader, key, item, &collector->url))
            return false;
        if (!collector->name)
            collector->name = url_is(&collector->url, SCHEME_BROKER) ? "" : collector->url.host;
    }
    return schema_check_filled(loader, key, value);
}

static const struct key retry_keys[] = {
    {"first", parse_duration, IN(retry_config, first), "1s", .min = 1},
    {"max", parse_duration, IN(retry_config, max), "60s", .min = 1},
    {0},
};

static bool parse_retry(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct retry_config *retry = to;
    if (value->kind == NODE_SCALAR && value->text[0])
        return parse_duration(loader, key, value, &retry->first) &&
               parse_duration(loader, key, value, &retry->max);
    if (!schema_read(loader, value, retry_keys, "retry", retry))
        return false;
    /* A default gives way to the value that was written. */
    if (!node_get(value, "max"))
        retry->max = mono_max(retry->max, retry->first);
    if (!node_get(value, "first"))
        retry->first = mono_min(retry->first, retry->max);
    return retry->first <= retry->max ||
           FAIL_AT(loader->problem, value->place, "'first' is longer than 'max'");
}

static const struct key queue_keys[] = {
    {"memory", parse_size, IN(queue_config, memory), "64MiB", .min = 16384},
    {"disk", parse_size, IN(queue_config, disk), .min = 1000000},
    {"drain_rate", parse_size, IN(queue_config, drain_rate), .min = 1000, .max = 1ULL << 40},
    {0},
};

static const struct key rotate_keys[] = {
    {"interval", parse_duration, IN(rotate_config, interval), "5m", .min = 100},
    {"size", parse_size, IN(rotate_config, size), "1GiB", .min = 16000},
    {0},
};

static bool parse_source(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct source_config *source = to;
    if (!schema_text(loader, key, value))
        return false;
    source->transparent = strcasecmp(value->text, "transparent") == 0;
    if (!source->transparent && !prefix_parse(value->text, &source->prefix, loader->problem)) {
        problem_prefix(loader->problem, "'source' is an address of this host, a prefix or 'transparent': ");
        return schema_fail_at(loader, value->place);
    }
    return source->prefix.host_bits != 1 ||
           FAIL_AT(loader->problem, value->place, "this prefix has no address to give out");
}

static bool parse_domain_key(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    return parse_key_file(loader, key, value,
                          *(uint8_t **)to = arena_alloc(loader->arena, 1, ANONYMIZE_KEY_LEN));
}

static const struct key refresh_keys[] = {
    {"interval", parse_duration, IN(refresh_config, interval), "60s", .min = 100},
    {"messages", parse_count, IN(refresh_config, messages), "1000", .min = 1},
    {0},
};

/* One duration is the interval. */
static bool parse_refresh(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    if (value->kind != NODE_SCALAR || !value->text[0])
        return parse_nested(loader, key, value, to);
    struct node *map = node_new(loader->arena, NODE_MAP, value->place);
    node_put(loader->arena, map, "interval", node_scalar(loader->arena, value->text, value->place));
    return parse_nested(loader, key, map, to);
}

static const struct key output_keys[] = {
    {"collectors", parse_collectors, IN(output_config, collectors), .required = true},
    {"mode", parse_choice, IN(output_config, mode),
     .choices = (const char *const[]){"failover", "balance", "mirror", NULL}},
    {"format", parse_choice, IN(output_config, format), .choices = output_format_names},
    {"profile", parse_choice, IN(output_config, profile), .choices = profile_names},
    {"tls", parse_tls_name, IN(output_config, tls)},
    {"retry", parse_retry, IN(output_config, retry), "", .min = 1},
    {"timeout", parse_duration, IN(output_config, timeout), "10s", .min = 10},
    {"failback", parse_duration_or_never, IN(output_config, failback), .fallback = "30s"},
    {"queue", parse_nested, IN(output_config, queue), "", .keys = queue_keys},
    {"domains", parse_choice, IN(output_config, domains), "unique",
     .choices = (const char *const[]){"unique", "keep", NULL}},
    {"max_message", parse_size, IN(output_config, max_message), .min = 64, .max = 65535},
    {"template_refresh", parse_refresh, IN(output_config, template_refresh), "", .keys = refresh_keys},
    {"plaintext", parse_bool, IN(output_config, plaintext)},
    {"rehandshake", parse_duration_or_never, IN(output_config, rehandshake), "60s", .min = 100},
    {"sctp", parse_sctp, IN(output_config, sctp), "", .keys = output_sctp_keys},
    {"replay", parse_duration, IN(output_config, replay)},
    {"resolve", parse_duration, IN(output_config, resolve), "30s", .min = 100},
    {"rotate", parse_nested, IN(output_config, rotate), "", .keys = rotate_keys},
    {"domain_key_file", parse_domain_key, IN(output_config, domain_key)},
    {"stamp_exporter", parse_bool, IN(output_config, stamp_exporter)},
    {"stamp_time", parse_bool, IN(output_config, stamp_time)},
    {"source", parse_source, IN(output_config, source)},
    {"kafka", parse_kafka, IN(output_config, kafka)},
    {0},
};

/* Reads a map of named entries into an array of structs that start with a struct named. */
static void *read_section(struct loader *loader, const struct key *key, const struct node *map,
                          const struct key *keys, const char *what, size_t size, size_t *count)
{
    if (map->kind != NODE_MAP || !map->count) {
        problem_set(loader->problem, "'%s' is a map from names of your choice to their settings", key->name);
        schema_fail_at(loader, map->place);
        return NULL;
    }
    *count = map->count / 2;
    char *sections = arena_alloc(loader->arena, *count, size);
    bool ok = schema_check_unique(loader, map, strcmp);
    for (size_t i = 0; ok && i < *count; i++) {
        const struct node *name = map->items[2 * i], *value = map->items[2 * i + 1];
        *(struct named *)(sections + i * size) = (struct named){name->text, value};
        ok = (name->text[0] || FAIL_AT(loader->problem, name->place, "%s needs a name", what)) &&
             schema_read(loader, value, keys, what, sections + i * size);
    }
    return ok ? sections : NULL;
}

bool parse_tls_section(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct config *config = to;
    config->tls =
        read_section(loader, key, value, tls_keys, "a tls entry", sizeof *config->tls, &config->tls_count);
    return config->tls;
}

bool parse_listeners(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct config *config = to;
    config->listeners = read_section(loader, key, value, listener_keys, "a listener",
                                     sizeof *config->listeners, &config->listener_count);
    return config->listeners;
}

bool parse_outputs(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct config *config = to;
    config->outputs = read_section(loader, key, value, output_keys, "an output", sizeof *config->outputs,
                                   &config->output_count);
    for (size_t i = 0; config->outputs && i < config->output_count; i++) {
        config->outputs[i].template_refresh_given =
            node_get(config->outputs[i].named.node, "template_refresh");
        config_apply_profile(&config->outputs[i]);
    }
    return config->outputs;
}
