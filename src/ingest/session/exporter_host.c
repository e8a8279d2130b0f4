/* Keeps one entry for each exporter's address, and counts the memory that its sessions use. */
#include "ingest/session/exporter_host.h"

#include <assert.h>
#include <stdlib.h>

struct exporter_host *exporter_host_get(struct table *hosts, const struct ip_address *address)
{
    struct exporter_host *host = TABLE_FIND(hosts, address, struct exporter_host, entry);
    if (host || !(host = calloc(1, sizeof *host)))
        return host;
    host->address = *address;
    list_init(&host->sessions);
    list_init(&host->held);
    table_insert(hosts, &host->entry, &host->address, sizeof host->address);
    return host;
}

void exporter_host_free(struct table *hosts, struct exporter_host *host)
{
    assert(!host->session_count && !host->held_bytes && !host->partial_bytes);
    table_remove(hosts, &host->entry);
    rate_table_free(&host->rates);
    free(host);
}

bool exporter_host_charge(struct exporter_host *host, size_t bytes)
{
    if (host->state_bytes + bytes > STATE_BYTES_PER_HOST)
        return false;
    host->state_bytes += bytes;
    return true;
}

void exporter_host_refund(struct exporter_host *host, size_t bytes)
{
    assert(bytes <= host->state_bytes);
    host->state_bytes -= bytes;
}
