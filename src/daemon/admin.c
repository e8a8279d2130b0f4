/* Answers the requests of `weir status`, `weir reload` and `weir tap`. Each connection carries one
 * request. */
#include "daemon/admin.h"

#include "daemon/daemon_state.h"
#include "daemon/reload.h"
#include "daemon/status/render.h"
#include "daemon/worker/worker.h"
#include "weir/daemon/admin_protocol.h"
#include "weir/daemon/unix_socket.h"
#include "weir/transport/net/acceptor.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

enum { CLIENTS_MAX = 32, REQUEST_MAX = 256 << 10, TAP_PAUSE_MS = 20 };

/* How long a client may take to send its request, and then to read each part of the answer. The client of a
 * tap has no time limit. */
#define CLIENT_TIMEOUT SECONDS(30)

struct admin {
    struct daemon *daemon;
    struct ev_loop *loop;
    struct acceptor acceptor;
    struct list clients;
    size_t client_count, tap_count;
};

struct client {
    struct admin *admin;
    struct list node;
    ev_io watcher;
    ev_timer timer;  /* CLIENT_TIMEOUT or, for a tap, the pause until its next lines */
    ev_async wakeup; /* a worker sends it when the tap has lines */
    struct buffer request, answer;
    size_t written; /* bytes of `answer` */
    bool has_request;
    struct tap *tap;
    uint64_t lost; /* records that the tap left out, and that the client has not heard of */
    mono_ms lost_reported_at;
};

static void end_tap(struct client *client)
{
    struct daemon *daemon = client->admin->daemon;
    if (!client->tap)
        return;
    for (size_t i = 0; i < daemon->worker_count; i++) {
        worker_hold(daemon->workers[i]);
        tap_point_remove(&daemon->workers[i]->taps, client->tap);
        worker_release(daemon->workers[i]);
    }
    tap_free(client->tap);
    client->tap = NULL;
    client->admin->tap_count--;
}

static void close_client(struct client *client)
{
    struct admin *admin = client->admin;
    end_tap(client);
    ev_io_stop(admin->loop, &client->watcher);
    ev_timer_stop(admin->loop, &client->timer);
    ev_async_stop(admin->loop, &client->wakeup);
    close(client->watcher.fd);
    buffer_free(&client->request);
    buffer_free(&client->answer);
    list_remove(&client->node);
    admin->client_count--;
    free(client);
}

static void put_stderr_line(struct client *client, const char *text)
{
    char line[4 * sizeof(struct problem)];
    text_escape(line, sizeof line, text, false);
    buffer_printf(&client->answer, "%c%s\n", ADMIN_TO_STDERR, line);
}

/* Ends the answer. `text` is a last line for standard error, or NULL. */
static void put_exit_status(struct client *client, int status, const char *text)
{
    assert(status >= 0 && status <= 9); /* the protocol has one digit for it */
    if (text)
        put_stderr_line(client, text);
    buffer_printf(&client->answer, "%c%d\n", ADMIN_EXIT, status);
}

/* Moves the tap's lines into the answer, and reports left-out records at most once a second. It ends the tap
 * when that is complete or, with `last`, because the daemon stops. */
static void take_tap_lines(struct client *client, bool last)
{
    struct buffer lines = {0};
    bool more = tap_take(client->tap, &lines, &client->lost) && !last;
    mono_ms now = clock_now().mono;
    if (lines.len)
        buffer_put(&client->answer, lines.data, lines.len);
    buffer_free(&lines);
    if (client->lost && (!more || now - client->lost_reported_at >= SECONDS(1))) {
        struct problem text;
        problem_set(&text, "weir tap: left out %" PRIu64 " records, which came too fast to show",
                    client->lost);
        put_stderr_line(client, text.text);
        client->lost = 0;
        client->lost_reported_at = now;
    }
    if (!more) {
        end_tap(client);
        put_exit_status(client, 0, last ? "weir tap: the daemon has stopped" : NULL);
    }
}

/* Writes as much of the answer as the socket takes. Returns false if it has freed the client, because the
 * answer is complete or the write failed. */
static bool write_answer(struct client *client)
{
    struct ev_loop *loop = client->admin->loop;
    struct buffer *answer = &client->answer;
    ssize_t count = answer->len ? send(client->watcher.fd, answer->data + client->written,
                                       answer->len - client->written, MSG_NOSIGNAL)
                                : 0;
    client->written += count > 0 ? (size_t)count : 0;
    bool done = client->written == answer->len;
    if (answer->failed || (count < 0 && errno != EAGAIN) || (done && !client->tap)) {
        close_client(client);
        return false;
    }
    if (done)
        answer->len = client->written = 0;
    watch(loop, &client->watcher, client->watcher.fd, (client->tap ? EV_READ : 0) | (done ? 0 : EV_WRITE));
    ev_timer_stop(loop, &client->timer);
    if (!client->tap || (done && (count || client->lost)))
        timer_restart(loop, &client->timer, client->tap ? TAP_PAUSE_MS : CLIENT_TIMEOUT);
    return true;
}

/* New lines are taken only when the earlier ones are written. So a slow client makes the tap leave records
 * out, and costs no more memory. */
static void send_tap_lines(struct client *client)
{
    if (!client->tap || client->answer.len)
        return;
    take_tap_lines(client, false);
    write_answer(client);
}

/* While lines keep coming, the timer takes them and wakeups are ignored. Each time the tap is emptied, a
 * worker must send the next wakeup, which costs it a system call. */
static void on_wakeup(struct ev_loop *loop, ev_async *watcher, int events)
{
    (void)loop, (void)events;
    struct client *client = CONTAINER_OF(watcher, struct client, wakeup);
    if (!ev_is_active(&client->timer))
        send_tap_lines(client);
}

static void on_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct client *client = CONTAINER_OF(timer, struct client, timer);
    (client->tap ? send_tap_lines : close_client)(client);
}

static void start_tap(struct client *client, const char *const *fields)
{
    struct admin *admin = client->admin;
    struct tap_request request = {fields[ADMIN_MATCH], fields[ADMIN_OUTPUT],
                                  strtoull(fields[ADMIN_COUNT], NULL, 10), admin->loop, &client->wakeup};
    struct problem problem = {0};
    if (admin->tap_count == TAPS_MAX) {
        put_exit_status(client, 1, "weir tap: too many taps are running already");
        return;
    }
    if (!(client->tap = tap_new(admin->daemon->loaded, &request, &problem))) {
        problem_prefix(&problem, "weir tap: ");
        put_exit_status(client, 2, problem.text);
        return;
    }
    admin->tap_count++;
    ev_async_start(admin->loop, &client->wakeup);
    for (size_t i = 0; i < admin->daemon->worker_count; i++) {
        worker_hold(admin->daemon->workers[i]);
        tap_point_add(&admin->daemon->workers[i]->taps, client->tap);
        worker_release(admin->daemon->workers[i]);
    }
    put_stderr_line(client, "weir tap: waiting for records");
}

static void answer_reload(struct client *client)
{
    struct daemon *daemon = client->admin->daemon;
    enum reload_result result = daemon_reload(daemon);
    if (result != RELOAD_DONE) {
        put_stderr_line(client, daemon->reloads.error.text);
        put_exit_status(client, result == RELOAD_BAD_FILE ? 2 : 1,
                        "weir reload: refused, so nothing has changed");
        return;
    }
    struct bytes warnings = buffer_bytes(&daemon->loaded->warnings);
    for (const char *warning; (warning = names_next(&warnings));)
        put_stderr_line(client, warning);
    buffer_put_text(&client->answer, "reloaded\n");
    put_exit_status(client, 0, NULL);
}

static void answer_status(struct client *client, bool json)
{
    struct status *status = daemon_status(client->admin->daemon, true, &(int64_t){0});
    if (status)
        (json ? status_write_json : status_write_text)(status, &client->answer);
    put_exit_status(client, !status, status ? NULL : "weir status: the daemon is out of memory");
    status_free(status);
}

static void answer_request(struct client *client, const char *const *fields)
{
    const char *command = fields[ADMIN_COMMAND];
    if (strcmp(command, "status") == 0 || strcmp(command, "status --json") == 0)
        answer_status(client, strchr(command, ' '));
    else if (strcmp(command, "reload") == 0)
        answer_reload(client);
    else if (strcmp(command, "tap") == 0)
        start_tap(client, fields);
    else
        put_exit_status(client, 1, "the daemon does not know this command; is it an older version?");
    client->has_request = true;
    ev_now_update(client->admin->loop);
    write_answer(client);
}

/* Points `fields` into the request. Returns false if the request is not complete yet. */
static bool split_request(struct bytes rest, const char **fields)
{
    for (size_t i = 0; i < ADMIN_FIELDS; i++)
        if (!rest.len || !memchr(rest.data, 0, rest.len) || !(fields[i] = names_next(&rest)))
            return false;
    return true;
}

static void on_client(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop;
    struct client *client = CONTAINER_OF(watcher, struct client, watcher);
    if (events & EV_WRITE && !write_answer(client))
        return;
    if (!(events & EV_READ))
        return;
    uint8_t data[4096];
    const char *fields[ADMIN_FIELDS];
    ssize_t got = read(watcher->fd, data, sizeof data);
    if (got < 0 && errno == EAGAIN)
        return;
    if (got > 0)
        buffer_put(&client->request, data, (size_t)got);
    if (got <= 0 || client->has_request || client->request.failed || client->request.len > REQUEST_MAX)
        close_client(client);
    else if (split_request(buffer_bytes(&client->request), fields))
        answer_request(client, fields);
}

static bool has_room(struct acceptor *acceptor)
{
    return CONTAINER_OF(acceptor, struct admin, acceptor)->client_count < CLIENTS_MAX;
}

static void take_client(struct acceptor *acceptor, int fd, const union socket_address *from)
{
    (void)from;
    struct admin *admin = CONTAINER_OF(acceptor, struct admin, acceptor);
    struct client *client = calloc(1, sizeof *client);
    if (!client) {
        close(fd);
        return;
    }
    client->admin = admin;
    admin->client_count++;
    list_append(&admin->clients, &client->node);
    ev_init(&client->watcher, on_client);
    ev_init(&client->timer, on_timer);
    ev_async_init(&client->wakeup, on_wakeup);
    watch(admin->loop, &client->watcher, fd, EV_READ);
    timer_restart(admin->loop, &client->timer, CLIENT_TIMEOUT);
}

struct admin *admin_open(struct daemon *daemon, struct problem *problem)
{
    static const char *const name = "admin socket";
    const struct config *config = daemon->loaded->config;
    const char *path = config->admin.socket.path;
    int fd = unix_listen(path);
    struct stat status;
    if (fd < 0 ||
        (config->user.name && geteuid() == 0 && lchown(path, config->user.uid, config->user.gid) < 0)) {
        int error = errno;
        problem_set(problem, "cannot make the admin socket %s: %s", path,
                    error != EADDRINUSE ? errno_label(error).text
                    : lstat(path, &status) == 0 && !S_ISSOCK(status.st_mode)
                        ? "a file of that name is in the way"
                        : "another weir is using it");
        if (fd >= 0)
            close(fd);
        return NULL;
    }
    struct admin *admin = calloc(1, sizeof *admin);
    if (!admin)
        out_of_memory();
    admin->daemon = daemon;
    admin->loop = daemon->env.loop;
    list_init(&admin->clients);
    admin->acceptor =
        (struct acceptor){.loop = admin->loop, .name = &name, .has_room = has_room, .take = take_client};
    acceptor_start(&admin->acceptor, fd);
    return admin;
}

void admin_close(struct admin *admin)
{
    if (!admin)
        return;
    LIST_EACH (client, &admin->clients, struct client, node) {
        if (client->tap)
            take_tap_lines(client, true);
        if (write_answer(client))
            close_client(client);
    }
    unlink(admin->daemon->loaded->config->admin.socket.path);
    acceptor_close(&admin->acceptor);
    free(admin);
}
