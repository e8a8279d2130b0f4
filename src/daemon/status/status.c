/* Creates a status snapshot, and copies the exporters' sessions into it. */
#include "daemon/status/status.h"

#include "daemon/status/diagnosis.h"

#include <assert.h>
#include <stdlib.h>

struct status *status_new(struct loaded_config *loaded, bool with_exporters)
{
    const struct config *config = loaded->config;
    struct status *status = malloc(sizeof *status);
    if (!status)
        return NULL;
    *status = (struct status){loaded_config_ref(loaded),
                              config,
                              clock_now(),
                              .listeners = calloc(config->listener_count, sizeof *status->listeners),
                              .routes = calloc(config->route_count, sizeof *status->routes),
                              .queues = calloc(config->output_count, sizeof *status->queues),
                              .named = calloc(config->exporters.count + 1, sizeof *status->named),
                              .has_exporters = with_exporters};
    if (status->listeners && status->routes && status->queues && status->named)
        return status;
    status_free(status);
    return NULL;
}

void status_free(struct status *status)
{
    if (!status)
        return;
    for (size_t i = 0; status->listeners && i < status->config->listener_count; i++)
        buffer_free(&status->listeners[i].refused_peers);
    for (size_t i = 0; status->queues && i < status->config->output_count; i++)
        buffer_free(&status->queues[i].collectors);
    struct buffer *buffers[] = {&status->exporters, &status->domains, &status->ids,
                                &status->outgoing,  &status->names,   &status->diagnostics};
    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        buffer_free(buffers[i]);
    free(status->listeners);
    free(status->routes);
    free(status->queues);
    free(status->named);
    loaded_config_unref(status->loaded);
    free(status);
}

/* Appends the IDs of the templates in `count` lists, and returns their range in status->ids. */
static struct span add_ids(struct status *status, const struct list *lists, size_t count)
{
    size_t first = BUFFER_COUNT(&status->ids, uint16_t);
    for (size_t i = 0; i < count; i++)
        LIST_EACH (in_template, &lists[i], struct in_template, node)
            buffer_put(&status->ids, &in_template->id, sizeof in_template->id);
    return (struct span){first, BUFFER_COUNT(&status->ids, uint16_t) - first};
}

static void add_domain(struct status *status, const struct in_domain *domain, const struct router *router)
{
    struct domain_status added = {domain->key, .held_sets = domain->held_sets, domain->undecoded_sets,
                                  domain->lost_upstream};
    struct exporter_domain sender = {domain->session->peer.endpoint.address, domain->key.id};
    added.exporter = domain->context.exporter.address;
    added.sampling = domain->context.latest_rate;
    if (!exporter_domains_equal(&domain->context.origin, &sender))
        added.origin = domain->context.origin;
    /* The status does not show the fixed templates that weir defines for a protocol such as NetFlow v5. */
    added.templates = add_ids(status, domain->templates, domain->protocol->templates ? KIND_COUNT : 0);
    added.awaited = add_ids(status, &domain->awaited, 1);
    added.outgoing.first = BUFFER_COUNT(&status->outgoing, struct outgoing);
    router_list_outgoing(router, domain, &status->outgoing);
    added.outgoing.count = BUFFER_COUNT(&status->outgoing, struct outgoing) - added.outgoing.first;
    buffer_put(&status->domains, &added, sizeof added);
}

void status_add_exporter(struct status *status, size_t listener, const struct session *session,
                         const struct router *router)
{
    assert(status->has_exporters && listener < status->config->listener_count);
    const char *name = session->peer.names.len ? (const char *)session->peer.names.data : "";
    struct exporter_status added = {listener,
                                    session->peer.endpoint,
                                    status->names.len,
                                    {BUFFER_COUNT(&status->domains, struct domain_status), 0},
                                    session->flow_meter.rate,
                                    session->last_seen,
                                    {session->records[0], session->records[1]},
                                    session->lost_upstream,
                                    .unrouted = session->unrouted_flows,
                                    .skew = session->skew};
    buffer_put(&status->names, name, strlen(name) + 1);
    LIST_EACH (domain, &session->domains, struct in_domain, node) {
        add_domain(status, domain, router);
        added.domains.count++;
        added.held_sets += domain->held_sets;
    }
    buffer_put(&status->exporters, &added, sizeof added);
}

static int compare_exporters(const void *left, const void *right)
{
    const struct endpoint *a = &((const struct exporter_status *)left)->endpoint,
                          *b = &((const struct exporter_status *)right)->endpoint;
    int order = a->address.len - b->address.len;
    order = order ? order : memcmp(a->address.bytes, b->address.bytes, sizeof a->address.bytes);
    order = order ? order : a->address.zone - b->address.zone;
    return order ? order : a->port - b->port;
}

void status_finish(struct status *status)
{
    status->now = clock_now();
    status->failed |= status->exporters.failed || status->domains.failed || status->ids.failed ||
                      status->outgoing.failed || status->names.failed;
    if (status->exporters.len)
        qsort(status->exporters.data, BUFFER_COUNT(&status->exporters, struct exporter_status),
              sizeof(struct exporter_status), compare_exporters);
    status_diagnose(status);
    status->failed |= status->diagnostics.failed;
}
