/* The table of transports, and the calls that go through it. */
#include "weir/transport/transport.h"

#include "transport/file/file_link.h"
#include "transport/tcp/stream.h"
#include "transport/transport_ops.h"
#include "transport/udp/udp.h"

#include <assert.h>

static const struct transport_ops {
    listen_fn *listen; /* NULL if the scheme cannot be a listener */
    link_fn *link;
    recheck_fn *recheck; /* NULL if the scheme has no credentials */
    check_fn *check;     /* NULL unless the scheme is a broker's */
    /* NULL if nothing outlives the receivers and links. Of the schemes that use one library, only one has
     * it. */
    finish_fn *finish;
} transports[] = {
    [SCHEME_UDP] = {.listen = udp_listen, .link = udp_link},
    [SCHEME_TCP] = {.listen = stream_listen, .link = stream_link},
    [SCHEME_TLS] = {.listen = stream_listen, .link = stream_link, .recheck = stream_link_recheck},
    [SCHEME_DTLS] = {.listen = dtls_listen, .link = dtls_link, .recheck = dtls_link_recheck},
    [SCHEME_PLAIN_SCTP] = {.listen = sctp_listen, .link = sctp_link, .finish = sctp_finish},
    [SCHEME_DTLS_SCTP] = {.listen = sctp_listen, .link = sctp_link, .recheck = sctp_link_recheck},
    [SCHEME_SCTP_UDP] = {.listen = sctp_listen, .link = sctp_link},
    [SCHEME_FILE] = {.link = file_link},
#if WEIR_KAFKA
    [SCHEME_KAFKA] = {.listen = kafka_listen,
                      .link = kafka_link,
                      .recheck = kafka_link_recheck,
                      .check = kafka_check,
                      .finish = kafka_finish},
#else
    [SCHEME_KAFKA] = {.check = kafka_check},
#endif
};

struct receiver *receiver_open(struct ev_loop *loop, const struct receiver_settings *settings,
                               struct problem *problem)
{
    assert(transports[settings->url->scheme->id].listen);
    struct receiver *receiver = transports[settings->url->scheme->id].listen(loop, settings, problem);
    if (!receiver)
        problem_prefix(problem, "%s: cannot listen on %s: ", settings->name, settings->url->text);
    return receiver;
}

struct link *link_new(struct ev_loop *loop, const struct link_settings *settings)
{
    assert(transports[settings->url->scheme->id].link);
    return transports[settings->url->scheme->id].link(loop, settings);
}

void link_recheck(struct link *link, const struct link_settings *settings)
{
    assert(transports[settings->url->scheme->id].recheck && settings->credentials);
    transports[settings->url->scheme->id].recheck(link, settings->credentials);
}

bool broker_check(const struct broker_settings *settings, struct problem *problem)
{
    assert(url_is(settings->url, SCHEME_BROKER));
    return transports[settings->url->scheme->id].check(settings, problem);
}

void transports_finish(struct ev_loop *loop)
{
    for (size_t i = 0; i < COUNT_OF(transports); i++)
        if (transports[i].finish)
            transports[i].finish(loop);
}
