/* Moves a collector between its states as its link opens, fails or stalls, and logs each change. */
#include "egress/collector/collector.h"

#include "egress/collector/selection.h"
#include "egress/collector/sender.h"
#include "egress/format/compose.h"
#include "egress/output_state.h"
#include "egress/queue/spool.h"

#include <stdio.h>

/* A session that lasts this long was a success, so the backoff starts again from `retry: first`. */
#define STABLE_SESSION SECONDS(1)

#define PROBE_INTERVAL SECONDS(1)

/* The length of probation under `failback: never`, where it only ranks the collectors that are not
 * serving. */
#define DEFAULT_PROBATION SECONDS(30)
#define LONGEST_PROBATION SECONDS(1800)

/* A collector that has acknowledged this many bytes must have read some, because no socket holds so many. */
#define MORE_THAN_SOCKET_BUFFERS (32 << 20)

static const char *const state_names[] = {
    [COLLECTOR_DOWN] = "down",           [COLLECTOR_CONNECTING] = "connecting",
    [COLLECTOR_SETTLING] = "connecting", [COLLECTOR_PROBATION] = "probation",
    [COLLECTOR_READY] = "ready",
};

PRINTF_LIKE(3)
static void collector_log(struct collector *collector, enum log_level level, const char *format, ...)
{
    if (collector->output->settings->quiet ||
        !log_allowed(&collector->log_limit, collector->output->now.mono))
        return;
    char who[512];
    snprintf(who, sizeof who, "%s, collector %s", collector->output->settings->name,
             collector->settings.name);
    va_list arguments;
    va_start(arguments, format);
    log_about(&collector->log_limit, level, who, format, arguments);
    va_end(arguments);
}

/* Changes the state, which then times out after `duration`. */
static void enter(struct collector *collector, enum collector_state state, mono_ms duration)
{
    mono_ms now = collector->output->now.mono;
    if (!collector_is_up(collector) || state == COLLECTOR_DOWN)
        collector->since = now;
    bool was_up = collector_is_up(collector);
    collector->state = state;
    if (was_up != collector_is_up(collector) || !collector->up_or_down_at)
        collector->up_or_down_at = now;
    collector->blocked_others = false;
    collector->deadline = now + duration;
}

/* Returns the unacknowledged records to the queue, and also those acknowledged in the last `replay`
 * milliseconds. */
static void close_link(struct collector *collector, bool orderly, mono_ms replay)
{
    struct output *output = collector->output;
    struct link *link = collector->settings.link;
    if (collector->state == COLLECTOR_DOWN)
        return;

    /* A stall began when the collector last took bytes, not when it was noticed. */
    mono_ms replay_from = replay ? sender_alive_at(collector) - replay : MONO_NEVER;
    if (sender_is_waiting(collector))
        sender_settle(collector);
    link->ops->close(link, orderly && !sender_is_waiting(collector));
    link->broken = false;
    sender_reset(collector);
    if (collector_is_up(collector)) {
        queue_rewind(&output->queue, collector->index, replay_from, true);
        output->needs_selection = true;
    }
    output->serving &= ~collector_bit(collector);
    enter(collector, COLLECTOR_DOWN, MONO_NEVER);
}

void collector_close(struct collector *collector, bool orderly)
{
    close_link(collector, orderly, 0);
}

/* Takes the collector down, and plans the next attempt. A failure that repeats the last one is not logged. */
static void fail(struct collector *collector, const struct problem *why)
{
    const struct output_settings *settings = collector->output->settings;
    enum collector_state was = collector->state;
    bool stable =
        collector_is_up(collector) && collector->output->now.mono - collector->since >= STABLE_SESSION;
    bool worth_logging = collector_is_up(collector) || strcmp(why->text, collector->last_failure.text) != 0;
    collector->last_failure = *why;
    if (collector->settings.link->broken || collector->acknowledged > MORE_THAN_SOCKET_BUFFERS)
        collector->stalls = 0;
    collector->stalls +=
        collector_is_up(collector) && !collector->settings.link->broken && !collector->probe_failed;
    close_link(collector, false, settings->replay);

    collector->backoff = stable || !collector->backoff
                             ? settings->retry_first
                             : mono_min(collector->backoff * 2, settings->retry_max);
    /* A UDP collector's backoff stays short. A probe costs only one datagram, and the collector must get
     * templates once in each refresh interval. */
    if (!collector->settings.reliable)
        collector->backoff =
            mono_min(collector->backoff, mono_max(settings->refresh_interval / 2, settings->retry_first));
    if (collector->output->hurried)
        collector->backoff = mono_min(collector->backoff, 250);
    enter(collector, COLLECTOR_DOWN, collector->backoff);
    if (worth_logging && collector->probe_failed)
        collector_log(collector, LOG_LEVEL_WARN, "%s -> down, %s",
                      state_names[was == COLLECTOR_DOWN ? COLLECTOR_CONNECTING : was],
                      collector->last_failure.text);
    else if (worth_logging)
        collector_log(collector, LOG_LEVEL_WARN, "%s -> down, %s; next attempt in %s (retry)",
                      state_names[was], collector->last_failure.text,
                      duration_label(collector->backoff).text);
}

void collector_health(struct collector *collector, const char *probe_error)
{
    collector->probe_failed = probe_error;
    if (probe_error) {
        struct problem why;
        problem_set(&why, "its probe failed, %s (health)", probe_error);
        fail(collector, &why);
    } else if (collector->state == COLLECTOR_DOWN) {
        collector->deadline = 0;
    }
}

static void mark_up(struct collector *collector)
{
    mono_ms failback = collector->output->settings->failback;
    mono_ms probation = failback == MONO_NEVER ? DEFAULT_PROBATION : failback;
    /* Each further stall makes probation eight times longer. The kernel of a hung process still accepts
     * connections, and each return to it leaves another socket buffer of records unread. */
    for (unsigned i = 1; i < collector->stalls && probation < LONGEST_PROBATION; i++)
        probation = mono_max(probation, SECONDS(1)) * 8;
    if (collector->backoff)
        enter(collector, COLLECTOR_PROBATION, probation);
    else
        enter(collector, COLLECTOR_READY, MONO_NEVER);
    collector->last_failure.text[0] = 0;
    collector_log(collector, LOG_LEVEL_INFO, "connecting -> %s",
                  collector->backoff ? "up again" : state_names[collector->state]);
}

void collector_check_link(struct collector *collector)
{
    const struct link *link = collector->settings.link;
    if (link->broken)
        fail(collector, &link->why);
}

/* Opening a UDP link has no handshake. After a failure, the collector must therefore take a probe without an
 * ICMP error. */
static bool needs_proof(const struct collector *collector)
{
    return collector->settings.link->refusal_wait && collector->backoff;
}

void collector_event(struct collector *collector, enum link_event event)
{
    const struct link *link = collector->settings.link;
    switch (event) {
    case LINK_OPENED:
        enter(collector, COLLECTOR_SETTLING, needs_proof(collector) ? link->refusal_wait : link->settle);
        collector->next_probe = 0;
        break;
    case LINK_WRITABLE:
        collector->blocked = false;
        break;
    case LINK_RENEWED:
        sender_renew(collector);
        break;
    case LINK_BROKEN:
        fail(collector, &link->why);
        break;
    }
}

static void time_out(struct collector *collector)
{
    mono_ms timeout = collector->output->settings->timeout;
    struct problem why;
    switch (collector->state) {
    case COLLECTOR_DOWN:
        enter(collector, collector->probe_failed ? COLLECTOR_DOWN : COLLECTOR_CONNECTING,
              collector->probe_failed ? MONO_NEVER : timeout);
        if (!collector->probe_failed)
            collector->settings.link->ops->open(collector->settings.link);
        break;
    case COLLECTOR_CONNECTING:
        problem_set(&why, "no connection within %s (timeout)", duration_label(timeout).text);
        fail(collector, &why);
        break;
    case COLLECTOR_SETTLING:
        mark_up(collector);
        break;
    case COLLECTOR_PROBATION:
    case COLLECTOR_READY:
        enter(collector, COLLECTOR_READY, MONO_NEVER);
        break;
    }
}

static bool another_is_up(const struct collector *collector)
{
    const struct output *output = collector->output;
    for (size_t i = 0; i < output->collector_count; i++)
        if (i != collector->index && !output->collectors[i].retired &&
            collector_is_up(&output->collectors[i]))
            return true;
    return false;
}

/* Fails a collector that has taken no bytes for `timeout`. One that still answers stays open if no other is
 * up, because closing would lose what its kernel holds and gain nothing. */
static void check_stall(struct collector *collector)
{
    mono_ms timeout = collector->output->settings->timeout;
    if (!sender_is_waiting(collector) || collector->checked_at - collector->progress_at < timeout ||
        (collector->acknowledged == collector->written && !collector->blocked))
        return;
    struct problem why;
    problem_set(&why, "it took no bytes for %s (timeout)", duration_label(timeout).text);
    if (!collector->answering || collector->retired || another_is_up(collector)) {
        fail(collector, &why);
    } else if (!collector->reported_full) {
        collector->reported_full = true;
        collector_log(collector, LOG_LEVEL_WARN, "%s, but still answers; records wait in the queue",
                      why.text);
    }
}

/* Under balance, the collectors share one queue. A stuck collector goes on probation before its backlog fills
 * that, so that the others take over its exporters. */
static void check_blocking(struct collector *collector)
{
    struct output *output = collector->output;
    bool queue_is_filling =
        output->queue.waiting > output->queue.limit / 4 || (output->spool && spool_is_in_use(output->spool));
    if (!queue_is_filling || collector->checked_at - sender_alive_at(collector) < STUCK_AFTER)
        return;
    EACH_BIT (i, output->serving & ~collector_bit(collector)) {
        if (collector->blocked_others ||
            output->now.mono - sender_alive_at(&output->collectors[i]) >= STUCK_AFTER)
            continue;
        collector_log(collector, LOG_LEVEL_WARN, "%s -> probation, it takes no bytes while the queue fills",
                      state_names[collector->state]);
        collector->backoff = mono_max(collector->backoff, 1);
        enter(collector, COLLECTOR_PROBATION,
              mono_max(output->settings->failback == MONO_NEVER ? DEFAULT_PROBATION
                                                                : output->settings->failback,
                       output->settings->timeout));
        collector->blocked_others = true;
    }
}

/* A UDP collector that gets no records needs probes, or nothing would show whether it is really back. */
static bool needs_probes(const struct collector *collector)
{
    return needs_proof(collector) && !collector_serves(collector) &&
           (collector->state == COLLECTOR_SETTLING || collector->state == COLLECTOR_PROBATION);
}

void collector_update(struct collector *collector)
{
    const struct output *output = collector->output;
    if (collector->state == COLLECTOR_DOWN && collector->settings.link)
        collector->deadline = mono_min(collector->deadline, collector->since + output->settings->retry_max);
    if (collector->state == COLLECTOR_PROBATION && collector->stalls <= 1 && !collector->blocked_others)
        collector->deadline = mono_min(collector->deadline, collector->since + output->settings->failback);
}

static bool can_close_retired(const struct collector *collector)
{
    return collector->retired && collector->state != COLLECTOR_DOWN && !sender_is_waiting(collector);
}

void collector_run(struct collector *collector)
{
    mono_ms now = collector->output->now.mono;
    if (can_close_retired(collector))
        collector_close(collector, true);
    if (!collector->settings.link || (collector->retired && collector->state == COLLECTOR_DOWN)) {
        collector->deadline = MONO_NEVER;
        return;
    }
    if (now >= collector->deadline)
        time_out(collector);
    if (needs_probes(collector) && now >= collector->next_probe) {
        collector->next_probe = now + PROBE_INTERVAL;
        if (!collector->blocked)
            compose_probe(collector);
    }
    if (!collector_serves(collector) && sender_deadline(collector, false) <= now)
        sender_send(collector, false);
    collector_check_link(collector);
    check_stall(collector);
    if (collector->output->settings->balance && collector_serves(collector))
        check_blocking(collector);
}

mono_ms collector_deadline(const struct collector *collector)
{
    mono_ms deadline = mono_min(collector->deadline, sender_deadline(collector, false));
    if (can_close_retired(collector) || !collector->settings.link)
        return collector->retired ? 0 : MONO_NEVER;
    return needs_probes(collector) ? mono_min(deadline, collector->next_probe) : deadline;
}
