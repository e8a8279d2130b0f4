/* Makes, redirects and frees the ingest of a listener. The way of a message starts in session.c. */
#include "weir/ingest/ingest.h"

#include "ingest/hold.h"
#include "ingest/ingest_state.h"
#include "ingest/session/domain.h"
#include "ingest/session/session.h"

#include <assert.h>
#include <stdlib.h>

struct ingest *ingest_new(const struct ingest_settings *settings, struct ingest_sink sink)
{
    struct ingest *ingest = calloc(1, sizeof *ingest);
    if (!ingest)
        return NULL;
    ingest->settings = settings;
    ingest->sink = sink;
    ingest->seed = random_seed();
    list_init(&ingest->sessions);
    list_init(&ingest->held);
    list_init(&ingest->releasable);
    list_init(&ingest->changed);
    list_init(&ingest->stale);
    return ingest;
}

void ingest_set_clock(struct ingest *ingest, struct instant now)
{
    ingest->wall_offset_ms = now.wall_ms - now.mono;
}

void ingest_finish(struct ingest *ingest)
{
    LIST_EACH (session, &ingest->sessions, struct session, node)
        session_close(session, ingest->now);
}

void ingest_free(struct ingest *ingest)
{
    if (!ingest)
        return;
    ingest_finish(ingest);
    table_free(&ingest->datagram_sessions);
    table_free(&ingest->hosts);
    table_free(&ingest->shared_layouts);
    buffer_free(&ingest->actions);
    buffer_free(&ingest->converted);
    buffer_free(&ingest->restored);
    buffer_free(&ingest->forgotten);
    rate_cache_free(&ingest->rate_cache);
    free(ingest);
}

const struct ingest_counters *ingest_counters(const struct ingest *ingest)
{
    return &ingest->counters;
}

const struct list *ingest_sessions(const struct ingest *ingest)
{
    return &ingest->sessions;
}

void ingest_watch_rejections(struct ingest *ingest,
                             void (*rejected)(void *owner, const struct peer *peer, enum reject reason),
                             void *owner)
{
    ingest->rejected = rejected;
    ingest->rejected_owner = owner;
}

void ingest_redirect(struct ingest *ingest, const struct ingest_settings *settings, struct ingest_sink sink)
{
    assert(list_empty(&ingest->stale));
    ingest->settings = settings;
    ingest->sink = sink;
    LIST_EACH (session, &ingest->sessions, struct session, node)
        LIST_EACH (domain, &session->domains, struct in_domain, node)
            list_append(&ingest->stale, &domain->stale_node);
}

bool ingest_hand_over(struct ingest *ingest)
{
    struct in_domain *domain = LIST_FIRST_ITEM(&ingest->stale, struct in_domain, stale_node);
    if (domain)
        domain_hand_over(domain);
    return domain;
}

void ingest_tick(struct ingest *ingest, mono_ms now)
{
    ingest->now = now;
    hold_expire(ingest);
    LIST_EACH (session, &ingest->sessions, struct session, node)
        session_tick(session);
}
