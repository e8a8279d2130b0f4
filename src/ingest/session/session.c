/* Opens and closes the sessions of a listener within their limits, and takes each message to its session. */
#include "ingest/session/session.h"

#include "ingest/decode.h"
#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "ingest/saved/saved_state.h"
#include "ingest/session/domain.h"
#include "ingest/session/exporter_host.h"

#include <assert.h>
#include <stdlib.h>

/* At the listener's limit, a session that has been silent this long makes room for a new one. */
#define IDLE_ENOUGH SECONDS(600)

/* The flow rate is read over at least this time. Over a shorter time, a session's first message would give
 * far too high a rate. */
#define METER_PAUSE ((mono_ms)250)

/* Returns true if no domain of the session has had a usable message for IDLE_ENOUGH. */
static bool is_idle(const struct session *session)
{
    LIST_EACH (domain, &session->domains, struct in_domain, node)
        if (session->ingest->now - domain->last_seen < IDLE_ENOUGH)
            return false;
    return true;
}

/* Closes a datagram session to make room. Returns false for NULL or a connection, which only its transport
 * ends. */
static bool evict(struct session *session)
{
    if (!session || session->connected)
        return false;
    report_eviction(session);
    session_close(session, session->ingest->now);
    return true;
}

/* Returns true if the address may open another session. A router that restarts comes back from a new port, so
 * an address at its limit loses its own oldest session. At the listener's limit, the oldest session of any
 * address is closed, but only if it is idle or comes from a topic. */
static bool make_room(struct ingest *ingest, const struct ip_address *address)
{
    struct exporter_host *host = TABLE_FIND(&ingest->hosts, address, struct exporter_host, entry);
    struct session *own = host ? LIST_FIRST_ITEM(&host->sessions, struct session, host_node) : NULL;
    if (host && host->session_count >= ingest->settings->sessions_per_source)
        return evict(own);
    if (ingest->counters.sessions < ingest->settings->sessions)
        return true;
    struct session *oldest = LIST_FIRST_ITEM(&ingest->sessions, struct session, node);
    return oldest && (ingest->settings->from_broker || is_idle(oldest)) && evict(oldest);
}

/* Notes that the session was heard from, which moves it to the end of both lists. */
static void touch(struct session *session)
{
    session->last_seen = session->ingest->now;
    list_append(&session->ingest->sessions, &session->node);
    list_append(&session->host->sessions, &session->host_node);
}

/* Returns NULL without room. The peer's names are copied to the memory after the session. */
static struct session *session_new(struct ingest *ingest, const struct peer *peer, bool connected)
{
    if (!make_room(ingest, &peer->endpoint.address))
        return NULL;
    struct session *session = calloc(1, sizeof *session + peer->names.len);
    if (!session || !(session->host = exporter_host_get(&ingest->hosts, &peer->endpoint.address))) {
        free(session);
        return NULL;
    }
    session->ingest = ingest;
    session->connected = connected;
    session->first_arrival = ingest->arrivals;
    session->peer = *peer;
    if (peer->names.len)
        session->peer.names.data = memcpy(session + 1, peer->names.data, peer->names.len);
    list_init(&session->domains);
    meter_read(&session->flow_meter, 0, ingest->now);
    touch(session);
    session->host->session_count++;
    ingest->counters.sessions++;
    if (!connected)
        table_insert(&ingest->datagram_sessions, &session->entry, &session->peer.endpoint,
                     sizeof peer->endpoint);
    return session;
}

struct session *session_open(struct ingest *ingest, const struct peer *peer, mono_ms now)
{
    ingest->now = now;
    return session_new(ingest, peer, true);
}

void session_close(struct session *session, mono_ms now)
{
    struct ingest *ingest = session->ingest;
    ingest->now = now;
    LIST_EACH (domain, &session->domains, struct in_domain, node)
        domain_free(domain);
    assert(!session->template_count);
    table_free(&session->by_key);
    if (!session->connected)
        table_remove(&ingest->datagram_sessions, &session->entry);
    list_remove(&session->node);
    list_remove(&session->host_node);
    ingest->counters.sessions--;
    session->host->partial_bytes -= session->partial_bytes;
    if (--session->host->session_count == 0)
        exporter_host_free(&ingest->hosts, session->host);
    free(session);
}

bool message_accept(struct ingest *ingest, const struct peer *peer, struct bytes data,
                    struct message *message)
{
    ingest->counters.messages++;
    enum reject reason = message_parse(data, message);
    if (reason)
        report_rejected(ingest, peer, reason, "message rejected");
    return !reason;
}

static void decode(struct session *session, const struct message *message)
{
    touch(session);
    enum reject reason = decode_message(session, message);
    if (reason)
        report_rejected(session->ingest, &session->peer, reason, "message rejected");
}

void session_receive(struct session *session, uint16_t stream, struct bytes data, mono_ms now)
{
    assert(session->connected);
    struct message message;
    session->ingest->now = now;
    if (!message_accept(session->ingest, &session->peer, data, &message))
        return;
    message.header.stream = stream;
    decode(session, &message);
}

void session_reject(struct session *session, enum reject reason, bool closing, mono_ms now)
{
    session->ingest->now = now;
    session->ingest->counters.messages++;
    report_rejected(session->ingest, &session->peer, reason,
                    closing ? "message rejected and connection closed" : "message rejected");
}

bool session_note_partial(struct session *session, size_t bytes, mono_ms now)
{
    struct exporter_host *host = session->host;
    bool grown = bytes > session->partial_bytes;
    host->partial_bytes += bytes - session->partial_bytes;
    session->partial_bytes = bytes;
    if (!grown || host->partial_bytes <= PARTIAL_BYTES_PER_HOST)
        return true;
    session_reject(session, REJECT_PARTIAL_LIMIT, true, now);
    return false;
}

struct session *datagram_session(struct ingest *ingest, const struct endpoint *from)
{
    struct peer peer = {{from->address, ingest->settings->ignore_source_port ? 0 : from->port},
                        ingest->settings->names};
    struct session *session = TABLE_FIND(&ingest->datagram_sessions, &peer.endpoint, struct session, entry);
    return session ? session : session_new(ingest, &peer, false);
}

void datagram_decode(struct ingest *ingest, const struct peer *peer, const struct message *message)
{
    if (peer->endpoint.address.zone)
        saved_state_add_zone(ingest, &peer->endpoint.address);
    struct session *session = datagram_session(ingest, &peer->endpoint);
    if (session)
        decode(session, message);
    else
        report_rejected(ingest, peer, REJECT_SESSION_LIMIT, "message rejected");
}

void ingest_datagram(struct ingest *ingest, const struct endpoint *from, struct bytes data, mono_ms now)
{
    struct peer peer = {*from, ingest->settings->names};
    struct message message;
    ingest->now = now;
    if (message_accept(ingest, &peer, data, &message))
        datagram_decode(ingest, &peer, &message);
}

void session_tick(struct session *session)
{
    mono_ms now = session->ingest->now;
    if (now - session->flow_meter.read_at >= METER_PAUSE)
        meter_read(&session->flow_meter, session->records[KIND_FLOW], now);
    LIST_EACH (domain, &session->domains, struct in_domain, node)
        domain_tick(domain);
    if (!session->connected && list_empty(&session->domains))
        session_close(session, now);
}
