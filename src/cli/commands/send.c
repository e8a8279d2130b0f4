/* `weir send` replays the messages of a capture to a collector, unchanged. It uses the daemon's links, but
 * waits for each step by running the event loop itself. */
#include "cli/arguments.h"
#include "cli/command.h"
#include "cli/help.h"
#include "cli/load_config.h"
#include "cli/process.h"
#include "cli/progress.h"
#include "weir/base/log.h"
#include "weir/base/table.h"
#include "weir/base/text.h"
#include "weir/daemon/common/worker_env.h"
#include "weir/transport/net/socket.h"
#include "weir/transport/transport.h"
#include "weir/wire/capture/capture.h"
#include "weir/wire/protocol/message.h"

#include <inttypes.h>
#include <stdlib.h>

/* UNRELIABLE_RATE is the default in messages a second for transports that would lose a burst. */
enum { UNRELIABLE_RATE = 2000, MESSAGES_BETWEEN_CHECKS = 64, POLL_MS = 5 };

#define LINK_TIMEOUT SECONDS(10)

/* Each source in the capture gets a transport session of its own, so that their templates do not mix. */
struct replay_session {
    struct table_entry entry;
    struct list node;
    struct endpoint source;
    struct link *link;
    bool open, blocked;
    uint64_t written; /* bytes given to the link */
};

struct replay {
    struct ev_loop *loop;
    const struct loaded_config *loaded;
    const struct url *url;
    uint64_t rate; /* messages a second; 0 for no limit */
    ev_timer alarm;
    struct table by_source;
    struct list sessions;
    mono_ms paced_from; /* the start for `rate`; time spent on connecting moves it forward */
    uint64_t sent, skipped;
    struct progress progress;
    struct problem problem;
    bool failed;
};

/* Notes the first failure of a link. Always returns false. */
static bool link_failed(struct replay *replay, const char *why)
{
    if (!replay->failed)
        problem_set(&replay->problem, "%s: %s", replay->url->text, why);
    replay->failed = true;
    return false;
}

static void on_link_event(void *owner, struct link *link, enum link_event event)
{
    struct replay_session *session = owner;
    session->open |= event == LINK_OPENED;
    session->blocked = false;
    if (event == LINK_BROKEN)
        link->ops->close(link, false);
}

/* The alarm only has to wake the loop. */
static void on_alarm(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)timer, (void)events;
}

/* Runs the loop until an event comes, or until the time `until`. Returns false if the session's link has
 * broken. */
static bool run_loop_once(struct replay *replay, const struct replay_session *session, mono_ms until)
{
    ev_now_update(replay->loop);
    timer_restart(replay->loop, &replay->alarm, until - clock_now().mono);
    ev_run(replay->loop, EVRUN_ONCE);
    return !session->link->broken || link_failed(replay, session->link->why.text);
}

static bool wait_until(struct replay *replay, const struct replay_session *session, mono_ms until)
{
    while (clock_now().mono < until)
        if (!run_loop_once(replay, session, until))
            return false;
    return true;
}

/* Opens the link, then waits for as long as the peer may still refuse the session. */
static bool connect_session(struct replay *replay, struct replay_session *session)
{
    mono_ms started = clock_now().mono;
    session->link->ops->open(session->link);
    while (!session->open) {
        if (clock_now().mono >= started + LINK_TIMEOUT)
            return link_failed(replay, "no connection within 10s");
        if (!run_loop_once(replay, session, started + LINK_TIMEOUT))
            return false;
    }
    bool ok = wait_until(replay, session, clock_now().mono + session->link->settle);
    replay->paced_from += clock_now().mono - started;
    return ok;
}

/* Returns the session of a source, and connects it at the first use. Returns NULL if that fails. */
static struct replay_session *session_for(struct replay *replay, const struct endpoint *source)
{
    struct replay_session *session = TABLE_FIND(&replay->by_source, source, struct replay_session, entry);
    if (session)
        return session;
    struct link_settings settings =
        loaded_config_link_settings(replay->loaded, replay->loaded->config->outputs, 0);

    /* Never start a new session, because it would need templates that the file does not repeat. */
    settings.rehandshake = settings.resolve = MONO_NEVER;
    if (!(session = calloc(1, sizeof *session)) || !(session->link = link_new(replay->loop, &settings)))
        out_of_memory();
    session->source = *source;
    session->link->notify = on_link_event;
    session->link->owner = session;
    list_append(&replay->sessions, &session->node);
    table_insert(&replay->by_source, &session->entry, &session->source, sizeof session->source);
    return connect_session(replay, session) ? session : NULL;
}

/* Waits until the link is writable or, with `to_the_end`, until it has delivered everything. */
static bool wait_for_link(struct replay *replay, struct replay_session *session, bool to_the_end)
{
    struct link *link = session->link;
    uint64_t seen = 0;
    for (mono_ms since = clock_now().mono;;) {
        uint64_t acknowledged = link->ops->progress(link).acknowledged;
        if (to_the_end ? acknowledged == session->written : !session->blocked)
            return true;
        if (acknowledged > seen)
            since = clock_now().mono;
        seen = acknowledged;
        if (clock_now().mono - since >= LINK_TIMEOUT)
            return link_failed(replay, "it took no bytes for 10s");
        if (!run_loop_once(replay, session, clock_now().mono + POLL_MS))
            return false;
    }
}

/* Prepares a message for a stream, where the collector finds each message from the length of the previous
 * one. It cuts off padding after the message, and returns false if the message is malformed. Either would
 * break the framing. */
static bool fit_for_stream(struct bytes *data)
{
    struct message message;
    if (message_parse(*data, &message))
        return false;
    data->len = message.length;
    return true;
}

/* Sends or skips one message. Returns false if a link has failed. */
static bool send_message(struct replay *replay, struct captured *next)
{
    /* A topic needs only one link, because each message's key and a header name its source. */
    bool topic = url_is(replay->url, SCHEME_BROKER);
    struct replay_session *session =
        session_for(replay, topic ? &(struct endpoint){.port = 0} : &next->source);
    if (!session)
        return false;
    struct link *link = session->link;
    if ((url_is(replay->url, SCHEME_STREAM) && !fit_for_stream(&next->message)) ||
        next->message.len > link->message_limit) {
        replay->skipped++;
        return true;
    }
    if (replay->rate &&
        !wait_until(replay, session, replay->paced_from + (mono_ms)(replay->sent * 1000 / replay->rate)))
        return false;
    struct message_info info = {.length = (uint32_t)next->message.len};
    if (topic) {
        info.source = next->source.address;
        info.meta.stream = next->source.port;
    }
    while (!link->broken && !link->ops->send(link, (struct message_run){next->message.data, &info, 1})) {
        session->blocked = true;
        if (!link->broken && !wait_for_link(replay, session, false))
            return false;
    }
    if (link->broken)
        return link_failed(replay, link->why.text);
    session->written += info.length;
    if (++replay->sent % MESSAGES_BETWEEN_CHECKS)
        return true;
    link->ops->progress(link); /* lets the link forget what has arrived */
    return run_loop_once(replay, session, 0);
}

static bool send_file(struct replay *replay, const char *path, bool first_time)
{
    struct capture *capture = capture_open(path, &replay->problem);
    enum capture_result result = CAPTURE_ERROR;
    struct captured next;
    while (capture && (result = capture_next(capture, &next, &replay->problem)) == CAPTURE_MESSAGE &&
           send_message(replay, &next))
        progress_step(&replay->progress, capture);
    if (capture && first_time)
        capture_log_skipped(capture);
    capture_close(capture);
    return result == CAPTURE_END;
}

/* Waits until every link has delivered its messages, then closes them all. Returns false if one has
 * failed. */
static bool close_sessions(struct replay *replay)
{
    LIST_EACH (session, &replay->sessions, struct replay_session, node)
        if (!replay->failed)
            wait_for_link(replay, session, true);
    /* Wait a moment longer: a peer that expects another protocol disconnects only after it has seen a
     * message. */
    mono_ms delivered = clock_now().mono;
    LIST_EACH (session, &replay->sessions, struct replay_session, node)
        if (!replay->failed && wait_until(replay, session, delivered + session->link->settle) &&
            session->link->broken)
            link_failed(replay, session->link->why.text);
    LIST_EACH (session, &replay->sessions, struct replay_session, node) {
        session->link->ops->close(session->link, !replay->failed);
        session->link->ops->free(session->link);
        free(session);
    }
    table_free(&replay->by_source);
    return !replay->failed;
}

static int replay_file(struct replay *replay, const char *path, uint64_t repeat)
{
    bool ok = loaded_config_prepare_links(replay->loaded, &(bool){false}, &replay->problem);
    replay->paced_from = clock_now().mono;
    replay->progress = progress_start(false, repeat);
    for (uint64_t round = 0; ok && round < repeat && (!round || replay->sent);
         replay->progress.round = ++round)
        ok = send_file(replay, path, round == 0);
    progress_end(&replay->progress);
    size_t session_count = replay->by_source.count;
    ok = close_sessions(replay) && ok;
    if (replay->skipped)
        log_warn("skipped %" PRIu64 " messages that are malformed or too large for %s://", replay->skipped,
                 replay->url->scheme->name);
    if (ok && !replay->sent)
        ok = FAIL(&replay->problem, "%s holds no flow messages to send", path);
    if (ok)
        log_info("sent %" PRIu64 " message%s to %s in %zu session%s", replay->sent, plural(replay->sent),
                 replay->url->text, session_count, plural(session_count));
    else
        log_plain("weir send: %s (after %" PRIu64 " messages)", replay->problem.text, replay->sent);
    return ok ? EXIT_OK : EXIT_FAILED;
}

static int send_command(struct arguments *arguments)
{
    const char *path = arguments->operands.items[0];
    uint64_t rate = 0, repeat = 1;
    if (arguments->rate && !text_to_u64(arguments->rate, &rate))
        return usage_error(arguments, "--rate takes messages a second, not '%s'", arguments->rate);
    if (arguments->repeat && (!text_to_u64(arguments->repeat, &repeat) || !repeat))
        return usage_error(arguments, "--repeat takes a number from 1 up, not '%s'", arguments->repeat);
    if (repeat > 1 && strcmp(path, "-") == 0)
        return usage_error(arguments, "standard input cannot be repeated");
    if (strncasecmp(arguments->operands.items[1], "file:", 5) == 0)
        return usage_error(arguments, "file:// is for the outputs of 'weir run'");
    arguments->flags.to = (struct text_list){arguments->operands.items + 1, 1};
    struct loaded_config *loaded = load_config_with_credentials(arguments);
    if (!loaded)
        return EXIT_USAGE;

    struct worker_env env;
    prepare_process();
    worker_env_init(&env, 0, 1);
    struct replay replay = {
        .loop = env.loop, .loaded = loaded, .url = &loaded->config->outputs->collectors.items->url};
    replay.rate = arguments->rate || url_is(replay.url, SCHEME_RELIABLE) ? rate : UNRELIABLE_RATE;
    list_init(&replay.sessions);
    ev_init(&replay.alarm, on_alarm);
    int status = replay_file(&replay, path, repeat);
    worker_env_finish(&env);
    loaded_config_unref(loaded);
    return status;
}

const struct command command_send = {
    .name = "send",
    .summary = "replay a capture or an IPFIX file to a collector",
    .help = "Usage: weir send FILE URL [OPTION...]\n\n"
            "Sends the flow messages of a pcap, pcapng or IPFIX file as they are, in one\n"
            "session for each exporter in the file. FILE may be - for standard input.\n" URL_HELP
            "  --rate N            messages a second, or 0 for no limit (default: 2000 over\n"
            "                      udp:// and dtls://, else no limit)\n"
            "  --repeat N          send the file N times\n" TLS_HELP "\n"
            "Examples:\n"
            "  weir send capture.pcap udp://127.0.0.1:2055 --rate 100\n"
            "  weir send flows.ipfix tls://weir.example.net \\\n"
            "            --certificate r1.pem --key r1.key --ca ca.pem\n",
    .flags = FLAG_TLS | FLAG_PACE,
    .operand_count = 2,
    .operands = "a file and a URL",
    .run = send_command,
};
