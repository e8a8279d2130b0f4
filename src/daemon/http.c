/* Serves HTTP with libmicrohttpd inside the main thread's event loop. */
#include "daemon/http.h"

#include "daemon/daemon_state.h"
#include "daemon/status/diagnosis.h"
#include "daemon/status/render.h"
#include "weir/transport/net/acceptor.h"
#include "weir/transport/receiver.h"

#include <microhttpd.h>
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    CONNECTIONS_MAX = 128,
    IDLE_SECONDS = 10,

    /* While unsent answers take more memory than this, requests for the list of exporters are refused. Slow
     * readers can therefore hold only this much, plus the newest answer. */
    BODY_BYTES_MAX = 32 << 20,

    /* A snapshot is reused for this many times as long as a worker had to wait for it. So even a flood of
     * requests costs the workers only a twentieth of their time. */
    REUSE_FACTOR = 20,
    HOLD_OVERHEAD_MICROSECONDS = 20,
};

static const char page[] = {
#include "status_html.inc"
    0};

struct http {
    struct daemon *daemon;
    struct MHD_Daemon *server;
    /* weir accepts connections itself. When the process runs out of descriptors, libmicrohttpd's own accept
     * loop either spins, or stops until one of its connections ends. */
    struct acceptor acceptor;
    ev_io watcher;
    ev_timer timer;
    struct snapshot {
        struct status *status;
        int64_t good_until; /* in microseconds */
    } snapshots[2];         /* [0] is without the exporters, and [1] with them */
    size_t body_bytes;      /* the memory of the answers that are being sent */
    char security_policy[512];
};

struct body {
    struct http *http;
    struct buffer text;
};

static void snapshot_clear(struct snapshot *snapshot)
{
    status_free(snapshot->status);
    snapshot->status = NULL;
}

/* Returns a recent snapshot, or NULL if memory runs out. A reload or the start of the shutdown always causes
 * a new one. */
static const struct status *current_status(struct http *http, bool with_exporters)
{
    struct snapshot *snapshot = &http->snapshots[with_exporters];
    const struct daemon *daemon = http->daemon;
    const struct status *known = snapshot->status;
    if (known && clock_microseconds() < snapshot->good_until && known->stopping == daemon->stopping &&
        known->reloads.succeeded + known->reloads.failed ==
            daemon->reloads.succeeded + daemon->reloads.failed)
        return known;
    int64_t held = 0;
    snapshot_clear(snapshot);
    snapshot->status = daemon_status(http->daemon, with_exporters, &held);
    snapshot->good_until = clock_microseconds() + (held + HOLD_OVERHEAD_MICROSECONDS) * REUSE_FACTOR;
    return snapshot->status;
}

static void body_free(void *argument)
{
    struct body *body = argument;
    body->http->body_bytes -= body->text.capacity;
    buffer_free(&body->text);
    free(body);
}

/* Queues an answer, and takes over `text`. If memory runs out, the connection is closed. */
static enum MHD_Result respond(struct http *http, struct MHD_Connection *connection, unsigned code,
                               const char *type, struct buffer text)
{
    struct body *body = text.failed ? NULL : malloc(sizeof *body);
    if (!body) {
        buffer_free(&text);
        return MHD_NO;
    }
    *body = (struct body){http, text};
    http->body_bytes += text.capacity;
    struct MHD_Response *response =
        MHD_create_response_from_buffer_with_free_callback_cls(text.len, text.data, body_free, body);
    if (!response) {
        body_free(body);
        return MHD_NO;
    }
    const char *headers[][2] = {{"Content-Type", type},
                                {"Cache-Control", "no-store"},
                                {"X-Content-Type-Options", "nosniff"},
                                {"Content-Security-Policy", http->security_policy},
                                {"Allow", "GET, HEAD"}};
    bool ok = true;
    for (size_t i = 0; i < COUNT_OF(headers); i++)
        ok &= MHD_add_response_header(response, headers[i][0], headers[i][1]) == MHD_YES;
    ok = ok && MHD_queue_response(connection, code, response) == MHD_YES;
    MHD_destroy_response(response);
    return ok ? MHD_YES : MHD_NO;
}

static enum MHD_Result respond_line(struct http *http, struct MHD_Connection *connection, unsigned code,
                                    const char *line)
{
    struct buffer text = {0};
    buffer_printf(&text, "%s\n", line);
    return respond(http, connection, code, "text/plain; charset=utf-8", text);
}

static enum MHD_Result respond_with_status(struct http *http, struct MHD_Connection *connection,
                                           const char *path)
{
    bool json = strcmp(path, "/api/status") == 0;
    bool with_exporters =
        json && !text_equal(MHD_lookup_connection_value(connection, MHD_GET_ARGUMENT_KIND, "exporters"), "0");
    const struct status *status =
        with_exporters && http->body_bytes > BODY_BYTES_MAX ? NULL : current_status(http, with_exporters);
    struct buffer text = {0};
    struct problem why_not;
    if (!status)
        return respond_line(http, connection, MHD_HTTP_SERVICE_UNAVAILABLE, "too many answers are under way");
    if (strcmp(path, "/readyz") == 0)
        return status_is_ready(status, &why_not)
                   ? respond_line(http, connection, MHD_HTTP_OK, "ready")
                   : respond_line(http, connection, MHD_HTTP_SERVICE_UNAVAILABLE, why_not.text);
    (json ? status_write_json : status_write_metrics)(status, &text);
    return respond(http, connection, MHD_HTTP_OK,
                   json ? "application/json" : "text/plain; version=0.0.4; charset=utf-8", text);
}

static enum MHD_Result on_request(void *owner, struct MHD_Connection *connection, const char *path,
                                  const char *method, const char *version, const char *upload,
                                  size_t *upload_size, void **state)
{
    (void)version, (void)upload;
    struct http *http = owner;
    struct buffer text = {0};
    if (strcmp(method, "GET") != 0 && strcmp(method, "HEAD") != 0)
        return respond_line(http, connection, MHD_HTTP_METHOD_NOT_ALLOWED, "this server only answers GET");

    /* libmicrohttpd calls this first for the headers, then for each part of a body, which is ignored. An
     * answer at the first call would make it close the connection. */
    if (!*state || *upload_size) {
        *state = http;
        *upload_size = 0;
        return MHD_YES;
    }
    if (strcmp(path, "/healthz") == 0)
        return respond_line(http, connection, MHD_HTTP_OK, "ok");
    if (strcmp(path, "/readyz") == 0 || strcmp(path, "/metrics") == 0 || strcmp(path, "/api/status") == 0)
        return respond_with_status(http, connection, path);
    if (strcmp(path, "/") != 0)
        return respond_line(http, connection, MHD_HTTP_NOT_FOUND,
                            "not found; there are /, /api/status, /metrics, /healthz and /readyz");
    buffer_put_text(&text, page);
    return respond(http, connection, MHD_HTTP_OK, "text/html; charset=utf-8", text);
}

/* Lets libmicrohttpd do its work, frees outdated snapshots, and sets the timer for the next call. */
static void run_server(struct http *http)
{
    struct ev_loop *loop = http->daemon->env.loop;
    MHD_UNSIGNED_LONG_LONG timeout = 0;
    MHD_run(http->server);
    mono_ms delay =
        MHD_get_timeout(http->server, &timeout) == MHD_YES ? (mono_ms)size_min(timeout, 1000) : SECONDS(1);
    for (size_t i = 0; i < COUNT_OF(http->snapshots); i++)
        if (clock_microseconds() >= http->snapshots[i].good_until)
            snapshot_clear(&http->snapshots[i]);
    ev_now_update(loop);
    timer_restart(loop, &http->timer, delay);
}

static void on_readable(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop, (void)events;
    run_server(CONTAINER_OF(watcher, struct http, watcher));
}

static void on_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    run_server(CONTAINER_OF(timer, struct http, timer));
}

static bool has_room(struct acceptor *acceptor)
{
    struct MHD_Daemon *server = CONTAINER_OF(acceptor, struct http, acceptor)->server;
    return MHD_get_daemon_info(server, MHD_DAEMON_INFO_CURRENT_CONNECTIONS)->num_connections <
           CONNECTIONS_MAX;
}

/* libmicrohttpd takes over `fd`, and closes it even if it cannot add the connection. */
static void take_connection(struct acceptor *acceptor, int fd, const union socket_address *from)
{
    struct http *http = CONTAINER_OF(acceptor, struct http, acceptor);
    MHD_add_connection(http->server, fd, &from->any, socket_address_len(from));
    timer_restart(acceptor->loop, &http->timer, 0);
}

/* Returns the SHA-256 hash, in base64, of the page's text between two tags. The content security policy
 * allows only the script and the style that have these hashes. */
static struct label hash_between(const char *opening, const char *closing)
{
    const char *start = strstr(page, opening) + strlen(opening);
    uint8_t digest[32] = {0};
    struct label label;
    EVP_Digest(start, (size_t)(strstr(start, closing) - start), digest, NULL, EVP_sha256(), NULL);
    EVP_EncodeBlock((uint8_t *)label.text, digest, sizeof digest);
    return label;
}

struct http *http_open(struct daemon *daemon, struct problem *problem)
{
    static const char *const name = "admin HTTP";
    const struct url *url = daemon->loaded->config->admin.http;
    const char *address = url->text + strlen("tcp://");
    int fd = socket_bind(&(struct receiver_settings){.url = url}, SOCK_STREAM, problem);
    if (fd < 0) {
        problem_prefix(problem, "admin: cannot serve HTTP on %s: ", address);
        return NULL;
    }
    struct http *http = calloc(1, sizeof *http);
    if (!http)
        out_of_memory();
    http->daemon = daemon;
    http->server = MHD_start_daemon(MHD_USE_EPOLL | MHD_USE_NO_LISTEN_SOCKET, 0, NULL, NULL, on_request, http,
                                    MHD_OPTION_CONNECTION_LIMIT, (unsigned)CONNECTIONS_MAX,
                                    MHD_OPTION_CONNECTION_TIMEOUT, (unsigned)IDLE_SECONDS, MHD_OPTION_END);
    if (!http->server) {
        problem_set(problem, "admin: cannot serve HTTP on %s: libmicrohttpd does not start", address);
        close(fd);
        free(http);
        return NULL;
    }
    snprintf(
        http->security_policy, sizeof http->security_policy,
        "default-src 'none'; script-src 'sha256-%s'; style-src 'sha256-%s'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
        hash_between("<script>", "</script>").text, hash_between("<style>", "</style>").text);
    ev_init(&http->timer, on_timer);
    ev_init(&http->watcher, on_readable);
    watch(daemon->env.loop, &http->watcher,
          MHD_get_daemon_info(http->server, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd, EV_READ);
    http->acceptor = (struct acceptor){
        .loop = daemon->env.loop, .name = &name, .has_room = has_room, .take = take_connection};
    acceptor_start(&http->acceptor, fd);
    log_info("admin: the status page is at http://%s/", address);
    return http;
}

void http_close(struct http *http)
{
    if (!http)
        return;
    ev_io_stop(http->daemon->env.loop, &http->watcher);
    ev_timer_stop(http->daemon->env.loop, &http->timer);
    acceptor_close(&http->acceptor);
    MHD_stop_daemon(http->server);
    for (size_t i = 0; i < COUNT_OF(http->snapshots); i++)
        snapshot_clear(&http->snapshots[i]);
    free(http);
}
