/* Runs each look-up of a name on a detached thread of its own. A numeric address needs no thread.
 *
 * getaddrinfo cannot be interrupted. So the thread owns its request, and sends its answer through a socket
 * pair. The two threads have no memory in common, and a cancel only closes the loop's end of the pair. */
#include "transport/net/resolver.h"

#include "weir/base/disk.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/watchers.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* getaddrinfo cannot be interrupted. Its thread owns the question and answers through a socket, so a
 * cancel only closes the other end and shares nothing. */
struct lookup_request {
    char host[256];
    uint16_t port;
    int fd; /* the thread's end of the socket pair */
};

struct answer {
    struct address_list found;
    struct problem why;
    bool local_shortage;
};

/* The body of the look-up thread. */
static void *look_up(void *argument)
{
    struct lookup_request request = *(struct lookup_request *)argument;
    free(argument);
    struct answer answer = {0};
    answer.local_shortage = !socket_resolve(request.host, request.port, false, &answer.found, &answer.why) &&
                            error_is_shortage(errno);
    send(request.fd, &answer, sizeof answer, MSG_NOSIGNAL);
    close(request.fd);
    return NULL;
}

/* Drops the addresses that cannot be reached from resolver->source, and calls the owner. */
static void report(struct resolver *resolver)
{
    struct address_list *found = &resolver->found;
    size_t kept = 0;
    for (size_t i = 0; i < found->count; i++)
        if (!resolver->source.len ||
            socket_endpoint(&found->addresses[i]).address.len == resolver->source.len)
            found->addresses[kept++] = found->addresses[i];
    if (found->count && !kept)
        problem_set(&resolver->why, "it has no address of the family of %s (source)",
                    ip_label(&resolver->source).text);
    found->count = kept;
    resolver->done(resolver);
}

static void on_answer(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop, (void)events;
    struct resolver *resolver = CONTAINER_OF(watcher, struct resolver, answer);
    struct answer answer;
    ssize_t got = recv(watcher->fd, &answer, sizeof answer, 0);
    if (got < 0 && errno == EAGAIN)
        return;
    if (got != sizeof answer)
        answer = (struct answer){.why.text = "the name look-up failed"};
    resolver_cancel(resolver);
    resolver->found = answer.found;
    resolver->why = answer.why;
    resolver->local_shortage = answer.local_shortage;
    report(resolver);
}

static void on_report_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct resolver *resolver = CONTAINER_OF(timer, struct resolver, report_timer);
    report(resolver);
}

void resolver_init(struct resolver *resolver, struct ev_loop *loop, void (*done)(struct resolver *resolver))
{
    *resolver = (struct resolver){.loop = loop, .done = done};
    ev_init(&resolver->answer, on_answer);
    ev_init(&resolver->report_timer, on_report_timer);
}

/* Returns 0 or an error number. */
static int start_thread(struct lookup_request *request)
{
    pthread_t thread;
    int error = thread_start(&thread, look_up, request);
    return error ? error : pthread_detach(thread);
}

/* Starts the thread, and watches for its answer. Returns 0 or an error number. */
static int start_lookup(struct resolver *resolver, const char *host, uint16_t port)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) < 0)
        return errno;
    struct lookup_request *request = malloc(sizeof *request);
    if (request) {
        *request = (struct lookup_request){.port = port, .fd = ends[1]};
        snprintf(request->host, sizeof request->host, "%s", host);
    }
    int error = request ? start_thread(request) : ENOMEM;
    if (!error) {
        watch(resolver->loop, &resolver->answer, ends[0], EV_READ);
        return 0;
    }
    free(request);
    close(ends[0]);
    close(ends[1]);
    return error;
}

void resolver_start(struct resolver *resolver, const char *host, uint16_t port)
{
    resolver->local_shortage = false;
    if (!socket_resolve(host, port, true, &resolver->found, &resolver->why)) {
        int error = start_lookup(resolver, host, port);
        if (!error)
            return;
        resolver->local_shortage = true;
        problem_set(&resolver->why, "cannot resolve %s: %s", host, errno_label(error).text);
    }
    timer_restart(resolver->loop, &resolver->report_timer, 0);
}

void resolver_cancel(struct resolver *resolver)
{
    ev_timer_stop(resolver->loop, &resolver->report_timer);
    if (!ev_is_active(&resolver->answer))
        return;
    ev_io_stop(resolver->loop, &resolver->answer);
    close(resolver->answer.fd);
}
