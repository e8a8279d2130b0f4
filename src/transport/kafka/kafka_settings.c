/* Translates weir's settings to librdkafka's properties, and refuses the properties that would break weir's
 * guarantees. */
#include "transport/kafka/kafka_settings.h"

#include "transport/kafka/kafka_tls.h"
#include "transport/transport_ops.h"
#include "weir/base/table.h"
#include "weir/transport/tls/credentials.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

enum role { PRODUCER = 1, CONSUMER = 2, BOTH = 3 };

/* The properties for which weir departs from the library's defaults. The configuration cannot change one that
 * has a `reason`. If a version of the library lacks one of the others, weir does without it. */
static const struct preset {
    enum role role;
    const char *name, *value, *reason;
} presets[] = {
    {BOTH, "client.id", "weir", NULL},
    {BOTH, "socket.keepalive.enable", "true", NULL},
    {BOTH, "socket.nagle.disable", "true", NULL},
    {BOTH, "log.thread.name", "false", NULL},
    {BOTH, "log.queue", "true", "weir writes the log"},
    {PRODUCER, "enable.idempotence", "true", "a retry must not double or reorder records"},
    {PRODUCER, "acks", "all", "a record counts as sent only once all replicas have it"},
    {PRODUCER, "delivery.report.only.error", "false", "records leave the queue by their delivery reports"},
    {PRODUCER, "message.timeout.ms", "0", NULL},
    {PRODUCER, "queue.buffering.max.kbytes", "16384", NULL},
    {PRODUCER, "partitioner", "murmur2_random", NULL},
    {CONSUMER, "enable.auto.commit", "false", "weir commits an offset once its records are safe"},
    {CONSUMER, "enable.auto.offset.store", "false", "weir commits an offset once its records are safe"},
    {CONSUMER, "group.id", KAFKA_GROUP, NULL},
    {CONSUMER, "auto.offset.reset", "earliest", NULL},
    {CONSUMER, "session.timeout.ms", "10000", NULL},
    {CONSUMER, "heartbeat.interval.ms", "1000", NULL},
    {CONSUMER, "fetch.wait.max.ms", "100", NULL},
    {CONSUMER, "fetch.queue.backoff.ms", "50", NULL},
    {CONSUMER, "topic.metadata.refresh.interval.ms", "10000", NULL},
};

/* The properties that the configuration cannot set at all, by the start of their names. */
static const struct {
    const char *prefix, *reason;
} reserved[] = {
    {"bootstrap.servers", "the brokers are in the URL"},
    {"metadata.broker.list", "the brokers are in the URL"},
    {"ssl.ca.", "certificates come from 'tls'"},
    {"ssl.certificate.", "certificates come from 'tls'"},
    {"ssl.crl.", "certificates come from 'tls'"},
    {"ssl.key", "certificates come from 'tls'"},
    {"ssl.endpoint.", "nothing turns verification off; 'name' or 'allow_names' admits other names"},
    {"enable.ssl.certificate.verification", "nothing turns verification off"},
    {"transactional.id", "weir makes no transactions"},
    {"enabled_events", "weir needs its own"},
    {"test.", "it is for the library's own tests"},
};

/* Returns the name that `presets` uses for a property that the library also knows by other names. */
static const char *canonical_name(const char *name)
{
    if (strcmp(name, "topic.acks") == 0 || strstr(name, "request.required.acks"))
        return "acks";
    return strcmp(name, "topic.partitioner") == 0 ? "partitioner" : name;
}

static bool has_value(const struct preset *preset, const char *value)
{
    return strcasecmp(value, preset->value) == 0 ||
           (strcmp(preset->name, "acks") == 0 && strcmp(value, "-1") == 0);
}

static const char *mechanism_of(const struct kafka_settings *settings)
{
    const char *mechanism = property_find(settings->properties, "sasl.mechanism");
    return mechanism ? mechanism : property_find(settings->properties, "sasl.mechanisms");
}

/* Returns the value of security.protocol that follows from the TLS and SASL settings. */
static const char *protocol_of(const struct kafka_settings *settings)
{
    const char *written = property_find(settings->properties, "security.protocol");
    if (mechanism_of(settings) || (written && strncasecmp(written, "sasl", 4) == 0))
        return settings->credentials ? "sasl_ssl" : "sasl_plaintext";
    return settings->credentials ? "ssl" : "plaintext";
}

static bool may_set(const struct kafka_settings *settings, struct property property, struct problem *problem)
{
    for (size_t i = 0; i < COUNT_OF(reserved); i++)
        if (strncmp(property.name, reserved[i].prefix, strlen(reserved[i].prefix)) == 0)
            return FAIL(problem, "'%s' cannot be set: %s", property.name, reserved[i].reason);
    for (const struct preset *preset = presets; preset < presets + COUNT_OF(presets); preset++)
        if (preset->reason && strcmp(canonical_name(property.name), preset->name) == 0 &&
            !has_value(preset, property.value))
            return FAIL(problem, "'%s' must stay %s: %s", property.name, preset->value, preset->reason);
    if (strcmp(canonical_name(property.name), "partitioner") == 0 &&
        strcasecmp(property.value, "random") == 0)
        return FAIL(problem, "'%s' cannot be random: an exporter's records must stay in order",
                    property.name);
    if (strcmp(property.name, "security.protocol") == 0 &&
        strcasecmp(property.value, protocol_of(settings)) != 0)
        return FAIL(problem, "'security.protocol' follows from 'tls' and 'sasl.mechanism', which make it %s",
                    protocol_of(settings));
    if (strncmp(property.name, "sasl.", 5) == 0 && strncmp(protocol_of(settings), "sasl", 4) != 0)
        return FAIL(problem, "'%s' would do nothing without 'sasl.mechanism'", property.name);
    return true;
}

/* Offers the names in `dump`, where names and values alternate, and frees it. */
static void suggest_names(struct suggestion *suggestion, const char **dump, size_t count)
{
    for (size_t i = 0; i < count; i += 2)
        suggestion_offer(suggestion, dump[i]);
    rd_kafka_conf_dump_free(dump, count);
}

/* Reports an unknown property, and suggests a similar name. The library lists only the properties that have a
 * value, so `unlisted` adds other common ones. */
static bool fail_unknown(rd_kafka_conf_t *conf, const char *name, struct problem *problem)
{
    static const char *const unlisted[] = {"linger.ms",     "compression.type",  "acks",
                                           "group.id",      "group.instance.id", "sasl.username",
                                           "sasl.password", "client.rack"};
    struct suggestion suggestion = {.typed = name};
    rd_kafka_topic_conf_t *topic = rd_kafka_topic_conf_new();
    size_t count;
    const char **dump = rd_kafka_conf_dump(conf, &count);
    suggest_names(&suggestion, dump, count);
    dump = rd_kafka_topic_conf_dump(topic, &count);
    suggest_names(&suggestion, dump, count);
    rd_kafka_topic_conf_destroy(topic);
    for (size_t i = 0; i < COUNT_OF(unlisted); i++)
        suggestion_offer(&suggestion, unlisted[i]);
    return FAIL(problem, "librdkafka %s has no setting '%s'%s", rd_kafka_version_str(), name,
                suggestion_label(&suggestion).text);
}

static bool read_number(const char *text, double *number)
{
    char *end;
    *number = strtod(text, &end);
    return end > text && !*end;
}

static bool get_number(const rd_kafka_conf_t *conf, const char *name, double *number)
{
    struct label text = {""};
    return !rd_kafka_conf_get(conf, name, text.text, &(size_t){sizeof text.text}) &&
           read_number(text.text, number);
}

static bool fail_number(const char *name, struct problem *problem)
{
    return FAIL(problem, "librdkafka would misread this value: write '%s' in plain digits, without a unit",
                name);
}

/* Sets one property, and refuses a number that the library would misread. The library parses a number only as
 * far as it can: it reads 5s as 5, 1e6 as 1, and 010 as 8. */
static bool set_property(rd_kafka_conf_t *conf, struct property property, struct problem *problem)
{
    double written = 0, taken;
    bool numeric = get_number(conf, property.name, &taken) && isdigit((unsigned char)*property.value);
    if (numeric && (!read_number(property.value, &written) || strpbrk(property.value, "eE")))
        return fail_number(property.name, problem);
    rd_kafka_conf_res_t result =
        rd_kafka_conf_set(conf, property.name, property.value, problem->text, sizeof problem->text);
    problem->text[strcspn(problem->text, "\n")] = 0;
    if (result == RD_KAFKA_CONF_UNKNOWN)
        return fail_unknown(conf, property.name, problem);
    /* The library's text may quote the value, so it is replaced if the value is secret. */
    if (result)
        return property.secret &&
               FAIL(problem, "librdkafka does not take this value for '%s'", property.name);
    return !numeric || !get_number(conf, property.name, &taken) || (int64_t)taken == (int64_t)written ||
           fail_number(property.name, problem);
}

/* On failure, problem->offset is 1 + the index of the property at fault. */
static bool set_configured_properties(rd_kafka_conf_t *conf, const struct kafka_settings *settings,
                                      struct problem *problem)
{
    struct bytes rest = settings->properties;
    problem->offset = 1;
    for (struct property each; property_next(&rest, &each); problem->offset++)
        if (!may_set(settings, each, problem) || !set_property(conf, each, problem))
            return false;
    problem->offset = 0;
    return true;
}

static bool set_text(rd_kafka_conf_t *conf, const char *name, const char *value, struct problem *problem)
{
    return set_property(conf, (struct property){name, value, false}, problem);
}

/* Gives an observer a random group of its own. Otherwise each worker is a separate member of the group, and
 * so needs its own group.instance.id. */
static bool set_membership(rd_kafka_conf_t *conf, const struct kafka_settings *settings,
                           struct problem *problem)
{
    const char *instance = property_find(settings->properties, "group.instance.id");
    char text[512];
    if (settings->observes) {
        snprintf(text, sizeof text, "weir-dump-%016" PRIx64, random_seed());
        return set_text(conf, "group.id", text, problem);
    }
    if (!instance || !settings->worker)
        return true;
    snprintf(text, sizeof text, "%s-%zu", instance, settings->worker);
    return set_text(conf, "group.instance.id", text, problem);
}

static bool set_brokers(rd_kafka_conf_t *conf, const struct url *url, struct problem *problem)
{
    char brokers[sizeof url->text];
    snprintf(brokers, sizeof brokers, "%s", strstr(url->text, "://") + 3);
    brokers[strcspn(brokers, "/")] = 0;
    return set_text(conf, "bootstrap.servers", brokers, problem);
}

/* Returns whether the SASL mechanism starts to log in as soon as the handle exists, even without a broker. A
 * check of the configuration must not do that. The library's default mechanism is GSSAPI. */
static bool logs_in_at_once(const struct kafka_settings *settings)
{
    const char *mechanism = mechanism_of(settings);
    return !mechanism || strcmp(mechanism, "GSSAPI") == 0 || strcmp(mechanism, "OAUTHBEARER") == 0;
}

rd_kafka_t *kafka_handle_new(const struct kafka_settings *settings, bool connects, struct problem *problem)
{
    rd_kafka_conf_t *conf = rd_kafka_conf_new();
    rd_kafka_t *handle = NULL;
    int files[KAFKA_TLS_FILES] = {-1, -1};
    for (const struct preset *preset = presets; preset < presets + COUNT_OF(presets); preset++)
        if (preset->role & (settings->consumes ? CONSUMER : PRODUCER))
            rd_kafka_conf_set(conf, preset->name, preset->value, NULL, 0);
    rd_kafka_conf_set_opaque(conf, (void *)settings);
    rd_kafka_conf_set_events(conf, RD_KAFKA_EVENT_LOG | RD_KAFKA_EVENT_ERROR |
                                       (settings->consumes ? RD_KAFKA_EVENT_REBALANCE : RD_KAFKA_EVENT_DR));
    if ((!settings->credentials || kafka_tls_apply(conf, settings->credentials, files, problem)) &&
        set_configured_properties(conf, settings, problem) && set_membership(conf, settings, problem) &&
        set_text(conf, "security.protocol",
                 !connects && logs_in_at_once(settings) ? settings->credentials ? "ssl" : "plaintext"
                                                        : protocol_of(settings),
                 problem) &&
        (!connects || set_brokers(conf, settings->url, problem)) &&
        !(handle = rd_kafka_new(settings->consumes ? RD_KAFKA_CONSUMER : RD_KAFKA_PRODUCER, conf,
                                problem->text, sizeof problem->text))) {
        *problem = kafka_hide_secrets(settings, problem->text);
        problem_prefix(problem, "librdkafka refuses these settings: ");
    }
    if (!handle)
        rd_kafka_conf_destroy(conf);
    for (size_t i = 0; i < KAFKA_TLS_FILES; i++)
        if (files[i] >= 0)
            close(files[i]);
    return handle;
}

/* Creates a handle and destroys it again, because only then does the library report conflicting
 * properties. */
bool kafka_check(const struct broker_settings *settings, struct problem *problem)
{
    problem->offset = 0;
    if (!settings->properties.len && !settings->credentials)
        return true;
    const struct kafka_settings client = {.url = settings->url,
                                          .consumes = settings->consumes,
                                          .properties = settings->properties,
                                          .credentials = settings->credentials};
    rd_kafka_t *handle = kafka_handle_new(&client, false, problem);
    if (handle)
        rd_kafka_destroy_flags(handle, RD_KAFKA_DESTROY_F_NO_CONSUMER_CLOSE);
    return handle;
}

struct problem kafka_hide_secrets(const struct kafka_settings *settings, const char *text)
{
    static const char mask[] = "[secret]";
    struct problem clean = {0};
    for (size_t length = 0; *text && length < sizeof clean.text - sizeof mask;) {
        size_t hidden = 0;
        struct bytes rest = settings->properties;
        for (struct property each; property_next(&rest, &each);) {
            size_t same = 0;
            while (each.secret && each.value[same] && each.value[same] == text[same])
                same++;
            /* The start of a long secret is hidden too, because the library may have cut its line short. */
            if (!each.value[same] || same >= 16)
                hidden = size_max(hidden, same);
        }
        length =
            (size_t)((char *)mempcpy(clean.text + length, hidden ? mask : text, hidden ? strlen(mask) : 1) -
                     clean.text);
        text += size_max(hidden, 1);
    }
    return clean;
}

uint64_t kafka_fingerprint(const struct kafka_settings *settings)
{
    uint64_t hash =
        settings->credentials ? settings->credentials->trust_hash ^ settings->credentials->own_hash : 0;
    hash = hash_bytes(settings->properties.data, settings->properties.len, hash + settings->observes);
    for (size_t i = 0; i < settings->allow_names.count; i++)
        hash = hash_bytes(settings->allow_names.names[i], strlen(settings->allow_names.names[i]), hash);
    return hash;
}
