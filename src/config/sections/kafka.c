/* The map `kafka`, whose settings go to librdkafka as they are, and the rules for kafka:// URLs. */
#include "config/loader.h"
#include "config/parsers.h"
#include "config/schema.h"
#include "config/sections.h"
#include "config/validate.h"

#include "weir/base/network/properties.h"

#include <ctype.h>

#define FROM_FILE "_file"

enum { SECRET_FILE_MAX = 64 << 10 };

static bool is_secret(const char *name)
{
    return strstr(name, "password") || strstr(name, "secret") || strstr(name, "passphrase") ||
           strstr(name, "private.key") || strcmp(name, "sasl.oauthbearer.config") == 0;
}

/* Its one line. Spaces and # can be part of a password, so only line ends and blank lines are left out. */
static const char *read_secret(const char *path, struct buffer *text, struct problem *problem)
{
    struct buffer raw = {0};
    bool ok = file_read(path, SECRET_FILE_MAX, &raw, problem) &&
              text_decode(path, buffer_bytes(&raw), text, problem);
    secret_free(&raw);
    char *secret = NULL;
    for (char *rest = ok ? (char *)text->data : NULL; ok && rest;) {
        char *line = strsep(&rest, "\n");
        if (!line[strspn(line, " \t")])
            continue;
        ok = !secret || FAIL(problem, "%s has more than one line; it must hold the secret alone", path);
        secret = line;
    }
    ok = ok && (secret || FAIL(problem, "%s is empty", path)) &&
         (!strstr(secret, TEXT_UNREADABLE) || FAIL(problem, "%s is not saved as UTF-8", path));
    return ok ? secret : NULL;
}

static bool put_from_file(struct loader *loader, const struct key *key, const char *name,
                          const struct node *value, struct buffer *packed)
{
    struct path_setting file;
    struct buffer text = {0};
    if (!parse_path(loader, key, value, &file))
        return false;
    const char *secret = read_secret(file.path, &text, loader->problem);
    if (secret && (text_blank_length(secret) || isblank((unsigned char)secret[strlen(secret) - 1])))
        schema_warn(loader, value->place, "the secret in %s starts or ends with a space, which is part of it",
                    file.path);
    if (secret)
        property_put(packed, (struct property){name, secret, true});
    secret_free(&text);
    return secret || schema_fail_at(loader, value->place);
}

static bool put_setting(struct loader *loader, const struct node *written, const struct node *value,
                        struct buffer *packed)
{
    const struct key key = {.name = written->text};
    char *name = arena_copy(loader->arena, written->text);
    size_t length = strlen(name);
    for (size_t i = 0; i < length; i++)
        name[i] = (char)tolower((unsigned char)name[i]);
    bool from_file = length > strlen(FROM_FILE) && strcmp(name + length - strlen(FROM_FILE), FROM_FILE) == 0;
    name[length - (from_file ? strlen(FROM_FILE) : 0)] = 0;
    if (packed->failed)
        out_of_memory();
    if (property_find(buffer_bytes(packed), name))
        return FAIL_AT(loader->problem, written->place, "'%s' is set twice", name);
    if (from_file)
        return put_from_file(loader, &key, name, value, packed);
    if (!schema_text(loader, &key, value))
        return false;
    if (is_secret(name))
        schema_warn(loader, written->place,
                    "'%s' is a secret; keep it in a file of its own, with '%s" FROM_FILE "'", name, name);
    if (strcmp(name, "check.crcs") == 0 && strchr("tT1", value->text[0]))
        schema_warn(loader, written->place,
                    "with 'check.crcs', one damaged batch can stop weir or its listener");
    property_put(packed, (struct property){name, value->text, is_secret(name)});
    return true;
}

bool parse_kafka(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct buffer packed = {0};
    if (value->kind == NODE_LIST || value->text[0])
        return FAIL_AT(loader->problem, value->place,
                       "'%s' is a map of librdkafka's settings, such as 'client.id: edge1'", key->name);
    bool ok = true;
    for (size_t i = 0; ok && i < value->count; i += 2)
        ok = put_setting(loader, value->items[i], value->items[i + 1], &packed);
    size_t length = packed.len;
    *(struct bytes *)to = (struct bytes){arena_adopt(loader->arena, &packed), length};
    return ok;
}

static void warn_of_bare_password(struct loader *loader, const struct node *node, const struct url *url,
                                  struct bytes properties)
{
    if (!node_get(node, "tls") && !url_is_loopback(url) && property_find(properties, "sasl.password"))
        schema_warn(loader, place_of_key(node, "kafka"), "without 'tls', the login to %s is not protected",
                    url->text);
}

const char *listener_group(const struct listener_config *listener)
{
    const char *group = property_find(listener->kafka, "group.id");
    return group ? group : KAFKA_GROUP;
}

bool config_check_kafka_listener(struct loader *loader, const struct listener_config *listener)
{
    for (const struct listener_config *other = loader->config->listeners; other < listener; other++)
        if (url_equal(&other->url, &listener->url) &&
            strcmp(listener_group(other), listener_group(listener)) == 0)
            return FAIL_AT(
                loader->problem, place_of_key(listener->named.node, "url"),
                "listener %s reads this topic in the same group, so each would get only a part; give one another 'group.id' under 'kafka'",
                other->named.name);
    warn_of_bare_password(loader, listener->named.node, &listener->url, listener->kafka);
    return true;
}

bool config_check_kafka_output(struct loader *loader, struct output_config *output)
{
    const struct node *node = output->named.node;
    const struct url *topic = NULL, *other = NULL;
    for (size_t i = 0; i < output->collectors.count; i++) {
        const struct url *url = &output->collectors.items[i].url;
        *(url_is(url, SCHEME_BROKER) ? &topic : &other) = url;
    }
    if (format_has(output->format, FORMAT_NEEDS_BROKER) && other)
        return FAIL_AT(loader->problem, place_of_key(node, "format"),
                       "'format: %s' is for kafka:// only, and %s is not",
                       output_format_names[output->format], other->text);
    if (!topic)
        return schema_check_applies(loader, node, "kafka", false, "kafka://");
    if (format_has(output->format, FORMAT_NAMES_EXPORTER) && !node_get(node, "domains"))
        output->domains = DOMAINS_KEEP;
    if (output->domains == DOMAINS_KEEP && other && output->mode != MODE_MIRROR)
        return FAIL_AT(
            loader->problem, place_of_key(node, "domains"),
            "under 'domains: keep', %s and %s cannot share a queue: only the topic tells exporters with the same ID apart",
            topic->text, other->text);
    if (node_get(node, "source"))
        return FAIL_AT(loader->problem, place_of_key(node, "source"), "kafka:// cannot choose its 'source'");
    warn_of_bare_password(loader, node, topic, output->kafka);
    return true;
}
