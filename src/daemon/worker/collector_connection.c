/* Owns a collector's link and probe, and passes their events to the output. */
#include "daemon/worker/collector_connection.h"

#include "weir/egress/output.h"
#include "weir/transport/health.h"
#include "weir/transport/tls/credentials.h"
#include "weir/transport/transport.h"

#include <stdlib.h>

static void on_link_event(void *owner, struct link *link, enum link_event event)
{
    const struct collector_connection *connection = owner;
    output_link_event(*connection->output, link, event, connection->env->now = clock_now());
}

static void on_probe_result(void *owner, const char *probe_error)
{
    const struct collector_connection *connection = owner;
    output_health(*connection->output, connection->link, probe_error, connection->env->now = clock_now());
}

struct collector_connection *collector_connection_new(struct worker_env *env, struct output **output,
                                                      struct link_settings settings)
{
    struct collector_connection *connection = malloc(sizeof *connection);
    if (!connection)
        out_of_memory();
    *connection = (struct collector_connection){.env = env,
                                                .output = output,
                                                .url = *settings.url,
                                                .sctp = *settings.sctp,
                                                .name = strdup(settings.name ? settings.name : ""),
                                                .credentials = credentials_ref(settings.credentials)};
    settings.url = &connection->url;
    settings.sctp = &connection->sctp;
    settings.name = connection->name;
    settings.disk = env->disk;
    if (settings.properties.len)
        buffer_put(&connection->properties, settings.properties.data, settings.properties.len);
    settings.properties = buffer_bytes(&connection->properties);
    connection->settings = settings;
    if (!connection->name || connection->properties.failed ||
        !(connection->link = link_new(env->loop, &settings)))
        out_of_memory();
    connection->link->notify = on_link_event;
    connection->link->owner = connection;
    return connection;
}

void collector_connection_free(struct collector_connection *connection)
{
    list_remove(&connection->node);
    health_stop(connection->health);
    connection->link->ops->free(connection->link);
    credentials_unref(connection->credentials);
    secret_free(&connection->properties);
    free(connection->name);
    free(connection);
}

/* A broker's client cannot change its properties or credentials, so it fits only if they are the same. */
static bool broker_client_fits(const struct collector_connection *connection,
                               const struct link_settings *settings)
{
    const struct credentials *own = connection->credentials, *wanted = settings->credentials;
    return bytes_equal(buffer_bytes(&connection->properties), settings->properties) &&
           (own && wanted ? own->trust_hash == wanted->trust_hash && own->own_hash == wanted->own_hash
                          : own == wanted);
}

bool collector_connection_fits(const struct collector_connection *connection,
                               const struct link_settings *settings)
{
    const struct link_settings *own = &connection->settings;
    enum scheme_id scheme = connection->url.scheme->id;
    return strcmp(connection->url.text, settings->url->text) == 0 &&
           (!url_is(&connection->url, SCHEME_BROKER) || broker_client_fits(connection, settings)) &&
           (!connection->credentials || strcmp(own->name, settings->name) == 0) &&
           memcmp(&own->source, &settings->source, sizeof own->source) == 0 &&
           own->source_by_message == settings->source_by_message &&
           (!url_is(&connection->url, SCHEME_SCTP) ||
            memcmp(own->sctp, settings->sctp, sizeof *own->sctp) == 0) &&
           (scheme != SCHEME_DTLS ||
            (own->rehandshake == settings->rehandshake && own->timeout == settings->timeout)) &&
           (scheme != SCHEME_UDP || own->resolve == settings->resolve) &&
           (scheme != SCHEME_FILE || memcmp(&own->rotate, &settings->rotate, sizeof own->rotate) == 0);
}

void collector_connection_update(struct collector_connection *connection,
                                 const struct link_settings *settings, const struct url *health)
{
    if (connection->credentials != settings->credentials) {
        link_recheck(connection->link, settings);
        credentials_unref(connection->credentials);
        connection->credentials = credentials_ref(settings->credentials);
        if (connection->link->broken)
            on_link_event(connection, connection->link, LINK_BROKEN);
    }
    if (health && connection->health && strcmp(health->text, connection->health_url.text) == 0)
        return;
    health_stop(connection->health);
    connection->health = NULL;
    if (health) {
        connection->health_url = *health;
        connection->health =
            health_start(connection->env->loop, &(struct health_settings){.url = &connection->health_url,
                                                                          .verdict = on_probe_result,
                                                                          .owner = connection});
    }
}
