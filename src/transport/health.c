#include "weir/transport/health.h"

#include "transport/net/dialer.h"
#include "weir/base/list.h"
#include "weir/base/log.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/watchers.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    PAUSE_MS = 1000,
    TIMEOUT_MS = 2000,
    IN_A_ROW = 2, /* that change a verdict */
    STATUS_LEN = sizeof "HTTP/1.1 200" - 1,
};

struct health {
    struct ev_loop *loop;
    struct health_settings settings;
    struct dialer dialer;
    ev_io answer;
    ev_timer timer; /* until the next probe, or the end of this one */
    bool probing, judged, well;
    int contrary;
    struct log_limit log;
    size_t got;
    char status[STATUS_LEN + 1];
};

static void hang_up(struct health *health)
{
    dialer_cancel(&health->dialer);
    if (ev_is_active(&health->answer)) {
        ev_io_stop(health->loop, &health->answer);
        close(health->answer.fd);
    }
    health->probing = false;
}

static void conclude(struct health *health, const char *probe_error)
{
    hang_up(health);
    timer_restart(health->loop, &health->timer, PAUSE_MS);
    health->contrary = health->well == !probe_error ? 0 : health->contrary + 1;
    if (health->judged && health->contrary < IN_A_ROW)
        return;
    health->judged = true;
    health->well = !probe_error;
    health->contrary = 0;
    struct problem why;
    problem_set(&why, "%s: %s", health->settings.url->text, probe_error ? probe_error : "");
    health->settings.verdict(health->settings.owner, probe_error ? why.text : NULL);
}

/* It reads to the end, so that the server does not log a reset each second. */
static void on_answer(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop, (void)events;
    struct health *health = CONTAINER_OF(watcher, struct health, answer);
    char bytes[4096];
    ssize_t got = read(watcher->fd, bytes, sizeof bytes);
    if (got < 0 && errno == EAGAIN)
        return;
    for (ssize_t i = 0; i < got && health->got + (size_t)i < STATUS_LEN; i++)
        health->status[health->got + (size_t)i] = bytes[i];
    health->got += got > 0 ? (size_t)got : 0;
    if (got <= 0 || health->got > 16 * sizeof bytes)
        timer_restart(health->loop, &health->timer, 0);
}

static void judge_answer(struct health *health)
{
    struct label why = {"no answer within 2s"};
    bool is_http = health->got >= STATUS_LEN && strncmp(health->status, "HTTP/", 5) == 0;
    if (is_http)
        snprintf(why.text, sizeof why.text, "status %s", health->status + STATUS_LEN - 3);
    else if (health->got)
        snprintf(why.text, sizeof why.text, "the answer is not HTTP");
    conclude(health, is_http && health->status[STATUS_LEN - 3] == '2' ? NULL : why.text);
}

/* That we cannot ask says nothing about the collector, whose session may well be working. */
static void skip_probe(struct health *health, const char *why)
{
    log_limited(&health->log, clock_now().mono, LOG_LEVEL_WARN, health->settings.url->text,
                "cannot probe, %s; the last verdict stands (health)", why);
    hang_up(health);
    timer_restart(health->loop, &health->timer, PAUSE_MS);
}

static void on_dialled(struct dialer *dialer, int fd, const char *why)
{
    struct health *health = CONTAINER_OF(dialer, struct health, dialer);
    const struct url *url = health->settings.url;
    if (fd < 0 && dialer->starved) {
        skip_probe(health, why);
        return;
    }
    if (fd < 0 || !url->path) {
        if (fd >= 0)
            close(fd);
        conclude(health, why);
        return;
    }
    char request[1024];
    bool bracketed = strchr(url->host, ':');
    int length =
        snprintf(request, sizeof request,
                 "GET %s%s HTTP/1.1\r\nHost: %s%s%s:%u\r\nUser-Agent: weir\r\nConnection: close\r\n\r\n",
                 url->text[url->path] == '/' ? "" : "/", url->text + url->path, bracketed ? "[" : "",
                 url->host, bracketed ? "]" : "", url->port);
    watch(health->loop, &health->answer, fd, EV_READ);
    if (send(fd, request, (size_t)length, MSG_NOSIGNAL) < 0)
        conclude(health, errno_label(errno).text);
}

static void on_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)events;
    struct health *health = CONTAINER_OF(timer, struct health, timer);
    if (health->probing) {
        judge_answer(health);
        return;
    }
    health->probing = true;
    health->got = 0;
    timer_restart(loop, timer, TIMEOUT_MS);
    dialer_start(&health->dialer, health->settings.url);
}

struct health *health_start(struct ev_loop *loop, const struct health_settings *settings)
{
    struct health *health = malloc(sizeof *health);
    if (!health)
        out_of_memory();
    *health = (struct health){.loop = loop, .settings = *settings};
    dialer_init(&health->dialer, loop, on_dialled);
    ev_init(&health->answer, on_answer);
    ev_init(&health->timer, on_timer);
    timer_restart(loop, &health->timer, 0);
    return health;
}

void health_stop(struct health *health)
{
    if (!health)
        return;
    hang_up(health);
    ev_timer_stop(health->loop, &health->timer);
    free(health);
}
