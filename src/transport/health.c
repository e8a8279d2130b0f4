/* Runs the probes of one collector. A probe connects and, for HTTP, sends a request and reads the status. */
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
    PAUSE_MS = 1000, /* between the end of one probe and the start of the next */
    TIMEOUT_MS = 2000,
    PROBES_TO_CHANGE = 2, /* this many in a row change the verdict */
    STATUS_LEN = sizeof "HTTP/1.1 200" - 1,
};

struct health {
    struct ev_loop *loop;
    struct health_settings settings;
    struct dialer dialer;
    ev_io answer;   /* active while the HTTP answer is read; it owns the socket */
    ev_timer timer; /* fires at the end of this probe, or at the start of the next */
    bool probing, has_verdict, healthy;
    int contrary_count; /* the probes in a row that contradict the verdict */
    struct log_limit log;
    size_t answer_len;           /* the bytes of the answer so far */
    char status[STATUS_LEN + 1]; /* the start of the answer */
};

static void end_probe(struct health *health)
{
    dialer_cancel(&health->dialer);
    if (ev_is_active(&health->answer)) {
        ev_io_stop(health->loop, &health->answer);
        close(health->answer.fd);
    }
    health->probing = false;
}

/* Counts the result of a probe, and tells the owner if the verdict changes. NULL means success. */
static void finish_probe(struct health *health, const char *probe_error)
{
    end_probe(health);
    timer_restart(health->loop, &health->timer, PAUSE_MS);
    health->contrary_count = health->healthy == !probe_error ? 0 : health->contrary_count + 1;
    if (health->has_verdict && health->contrary_count < PROBES_TO_CHANGE)
        return;
    health->has_verdict = true;
    health->healthy = !probe_error;
    health->contrary_count = 0;
    struct problem why;
    problem_set(&why, "%s: %s", health->settings.url->text, probe_error ? probe_error : "");
    health->settings.verdict(health->settings.owner, probe_error ? why.text : NULL);
}

/* Reads the answer to its end, up to 64 KiB. Closing earlier would reset the connection, and the server would
 * log that every second. */
static void on_answer(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop, (void)events;
    struct health *health = CONTAINER_OF(watcher, struct health, answer);
    char bytes[4096];
    ssize_t got = read(watcher->fd, bytes, sizeof bytes);
    if (got < 0 && errno == EAGAIN)
        return;
    for (ssize_t i = 0; i < got && health->answer_len + (size_t)i < STATUS_LEN; i++)
        health->status[health->answer_len + (size_t)i] = bytes[i];
    health->answer_len += got > 0 ? (size_t)got : 0;
    if (got <= 0 || health->answer_len > 16 * sizeof bytes)
        timer_restart(health->loop, &health->timer, 0);
}

/* Finishes a probe whose answer is complete, or whose time is over. */
static void evaluate_answer(struct health *health)
{
    struct label why = {"no answer within 2s"};
    bool is_http = health->answer_len >= STATUS_LEN && strncmp(health->status, "HTTP/", 5) == 0;
    if (is_http)
        snprintf(why.text, sizeof why.text, "status %s", health->status + STATUS_LEN - 3);
    else if (health->answer_len)
        snprintf(why.text, sizeof why.text, "the answer is not HTTP");
    finish_probe(health, is_http && health->status[STATUS_LEN - 3] == '2' ? NULL : why.text);
}

/* Ends a probe without a result. A shortage on this host says nothing about the collector, whose session may
 * well be working. */
static void skip_probe(struct health *health, const char *why)
{
    log_limited(&health->log, clock_now().mono, LOG_LEVEL_WARN, health->settings.url->text,
                "cannot probe, %s; the last verdict stands (health)", why);
    end_probe(health);
    timer_restart(health->loop, &health->timer, PAUSE_MS);
}

static void on_dialled(struct dialer *dialer, int fd, const char *why)
{
    struct health *health = CONTAINER_OF(dialer, struct health, dialer);
    const struct url *url = health->settings.url;
    if (fd < 0 && dialer->local_shortage) {
        skip_probe(health, why);
        return;
    }
    if (fd < 0 || !url->path) {
        if (fd >= 0)
            close(fd);
        finish_probe(health, why);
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
        finish_probe(health, errno_label(errno).text);
}

static void on_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)events;
    struct health *health = CONTAINER_OF(timer, struct health, timer);
    if (health->probing) {
        evaluate_answer(health);
        return;
    }
    health->probing = true;
    health->answer_len = 0;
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
    end_probe(health);
    ev_timer_stop(health->loop, &health->timer);
    free(health);
}
