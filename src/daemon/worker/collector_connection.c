#include "daemon/worker/collector_connection.h"

#include "weir/transport/health.h"
#include "weir/transport/tls/credentials.h"

#include <stdlib.h>

static void on_link_event(void *owner, struct link *link, enum link_event event)
{
    const struct post *post = owner;
    output_link_event(*post->output, link, event, post->place->now = clock_now());
}

static void on_verdict(void *owner, const char *illness)
{
    const struct post *post = owner;
    output_health(*post->output, post->link, illness, post->place->now = clock_now());
}

struct post *post_new(struct workplace *place, struct output **output, struct link_settings settings)
{
    struct post *post = malloc(sizeof *post);
    if (!post)
        out_of_memory();
    *post = (struct post){.place = place,
                          .output = output,
                          .url = *settings.url,
                          .sctp = *settings.sctp,
                          .name = strdup(settings.name ? settings.name : ""),
                          .credentials = credentials_ref(settings.credentials)};
    settings.url = &post->url;
    settings.sctp = &post->sctp;
    settings.name = post->name;
    settings.disk = place->disk;
    if (settings.properties.len)
        buffer_put(&post->properties, settings.properties.data, settings.properties.len);
    settings.properties = buffer_bytes(&post->properties);
    post->settings = settings;
    if (!post->name || post->properties.failed || !(post->link = link_new(place->loop, &settings)))
        out_of_memory();
    post->link->notify = on_link_event;
    post->link->owner = post;
    return post;
}

void post_free(struct post *post)
{
    list_remove(&post->node);
    health_stop(post->health);
    post->link->ops->free(post->link);
    credentials_unref(post->credentials);
    secret_free(&post->properties);
    free(post->name);
    free(post);
}

/* A producer keeps its credentials for life. */
static bool producer_fits(const struct post *post, const struct link_settings *settings)
{
    const struct credentials *own = post->credentials, *wanted = settings->credentials;
    return bytes_equal(buffer_bytes(&post->properties), settings->properties) &&
           (own && wanted ? own->trust_hash == wanted->trust_hash && own->own_hash == wanted->own_hash
                          : own == wanted);
}

bool post_fits(const struct post *post, const struct link_settings *settings)
{
    const struct link_settings *own = &post->settings;
    enum scheme_id scheme = post->url.scheme->id;
    return strcmp(post->url.text, settings->url->text) == 0 &&
           (scheme != SCHEME_KAFKA || producer_fits(post, settings)) &&
           (!post->credentials || strcmp(own->name, settings->name) == 0) &&
           memcmp(&own->source, &settings->source, sizeof own->source) == 0 &&
           own->source_by_message == settings->source_by_message &&
           (!url_is(&post->url, SCHEME_SCTP) || memcmp(own->sctp, settings->sctp, sizeof *own->sctp) == 0) &&
           (scheme != SCHEME_DTLS ||
            (own->rehandshake == settings->rehandshake && own->timeout == settings->timeout)) &&
           (scheme != SCHEME_UDP || own->resolve == settings->resolve) &&
           (scheme != SCHEME_FILE || memcmp(&own->rotate, &settings->rotate, sizeof own->rotate) == 0);
}

void post_update(struct post *post, const struct link_settings *settings, const struct url *health)
{
    if (post->credentials != settings->credentials) {
        link_review(post->link, settings);
        credentials_unref(post->credentials);
        post->credentials = credentials_ref(settings->credentials);
        if (post->link->broken)
            on_link_event(post, post->link, LINK_BROKEN);
    }
    if (health && post->health && strcmp(health->text, post->health_url.text) == 0)
        return;
    health_stop(post->health);
    post->health = NULL;
    if (health) {
        post->health_url = *health;
        post->health =
            health_start(post->place->loop, &(struct health_settings){&post->health_url, on_verdict, post});
    }
}
