/* Selects the records that a tap asks for, and passes them from the workers to the main thread as JSON
 * lines. */
#include "daemon/worker/tap.h"

#include "weir/policy/match/matcher.h"

#include <assert.h>
#include <pthread.h>
#include <stdlib.h>

/* Writing one line costs as much as forwarding fifty records. So a tap gets only about BUDGET_PERCENT of one
 * core, and may use BURST_MICROSECONDS of CPU time in advance. */
enum { BUDGET_PERCENT = 5, BURST_MICROSECONDS = 100000, LINES_BYTES_MAX = 4 << 20 };

struct tap {
    struct arena arena;
    struct loaded_config *loaded;   /* keeps alive the dictionary that the expression uses */
    const struct expression *match; /* NULL for every record */
    const char *output;             /* NULL for records as received */
    struct ev_loop *loop;
    ev_async *wakeup;

    pthread_mutex_t lock; /* guards the members below */
    struct buffer lines;
    uint64_t left;             /* records that the reader still wants */
    uint64_t lost;             /* records left out since the last tap_take */
    int64_t budget_used_until; /* in microseconds: when the budget has paid for the work so far */
};

static bool check_output(const struct config *config, const char *name, struct problem *problem)
{
    struct suggestion suggestion = {.typed = name};
    for (size_t i = 0; i < config->output_count; i++) {
        if (strcmp(config->outputs[i].named.name, name) == 0)
            return true;
        suggestion_offer(&suggestion, config->outputs[i].named.name);
    }
    return FAIL(problem, "there is no output named '%s'%s", name, suggestion_label(&suggestion).text);
}

struct tap *tap_new(struct loaded_config *loaded, const struct tap_request *request, struct problem *problem)
{
    struct tap *tap = malloc(sizeof *tap);
    if (!tap)
        out_of_memory();
    *tap = (struct tap){.loaded = loaded_config_ref(loaded),
                        .loop = request->loop,
                        .wakeup = request->wakeup,
                        .left = request->count ? request->count : UINT64_MAX};
    pthread_mutex_init(&tap->lock, NULL);
    tap->output = *request->output ? arena_copy(&tap->arena, request->output) : NULL;
    const char *match = arena_copy(&tap->arena, request->match);
    bool ok = !*match || (tap->match = expression_parse(match, loaded->config->folder,
                                                        &loaded->config->dictionary, &tap->arena, problem));
    if (!ok)
        problem_prefix(problem, "column %zu of the expression: ", problem->offset + 1);
    if (ok && (!tap->output || check_output(loaded->config, tap->output, problem)))
        return tap;
    tap_free(tap);
    return NULL;
}

void tap_free(struct tap *tap)
{
    if (!tap)
        return;
    pthread_mutex_destroy(&tap->lock);
    buffer_free(&tap->lines);
    arena_free(&tap->arena);
    loaded_config_unref(tap->loaded);
    free(tap);
}

bool tap_take(struct tap *tap, struct buffer *lines, uint64_t *lost)
{
    pthread_mutex_lock(&tap->lock);
    struct buffer empty = *lines;
    *lines = tap->lines;
    tap->lines = empty;
    *lost += tap->lost;
    tap->lost = 0;
    bool more = tap->left;
    pthread_mutex_unlock(&tap->lock);
    return more;
}

/* Returns the mask of the matching records. Options records have no flow fields, so they match only if the
 * expression is true for every flow. */
static uint64_t select_records(const struct tap *tap, const struct batch *batch, struct exporter_id exporter)
{
    struct matcher matcher = {0};
    uint64_t mask = 0;
    if (matcher_bind(&matcher, tap->match, batch->layout, exporter) && matcher.verdict != VERDICT_NEVER)
        mask = matcher.verdict == VERDICT_ALWAYS         ? batch_all(batch)
               : layout_kind(batch->layout) == KIND_FLOW ? matcher_run(&matcher, batch, batch_all(batch))
                                                         : 0;
    matcher_free(&matcher);
    return mask;
}

/* Returns how many of `count` lines to write. If the buffer is full or the budget is used up, that is none,
 * and they count as lost unless the reader already has all that it wanted. */
static size_t count_allowed_lines(struct tap *tap, size_t count, int64_t now)
{
    pthread_mutex_lock(&tap->lock);
    bool has_room = tap->lines.len < LINES_BYTES_MAX &&
                    tap->budget_used_until - now < (int64_t)BURST_MICROSECONDS * 100 / BUDGET_PERCENT;
    tap->lost += has_room || !tap->left ? 0 : count;
    count = has_room ? size_min(count, tap->left) : 0;
    pthread_mutex_unlock(&tap->lock);
    return count;
}

/* Adds up to `count` lines to the tap, and charges the time since `started` to its budget. It may add fewer,
 * because other workers write to the same tap. */
static void append_lines(struct tap *tap, const struct buffer *lines, size_t count, int64_t started)
{
    int64_t cost = clock_microseconds() - started + 1;
    struct bytes wanted = {lines->data, 0};
    pthread_mutex_lock(&tap->lock);
    bool was_empty = !tap->lines.len;
    size_t taken = 0;
    for (; !lines->failed && taken < size_min(count, tap->left); taken++)
        wanted.len = (size_t)((const uint8_t *)rawmemchr(wanted.data + wanted.len, '\n') + 1 - wanted.data);
    if (wanted.len)
        buffer_put(&tap->lines, wanted.data, wanted.len);
    bool failed = lines->failed || tap->lines.failed;
    tap->lines.failed = false;
    tap->lost += failed ? count : 0;
    tap->left -= failed ? 0 : taken;
    tap->budget_used_until = mono_max(tap->budget_used_until, started) + cost * 100 / BUDGET_PERCENT;
    pthread_mutex_unlock(&tap->lock);
    if (was_empty)
        ev_async_send(tap->loop, tap->wakeup);
}

static void show_batch(struct tap_point *point, struct tap *tap, const struct json_meta *about,
                       const struct batch *batch, const struct peer *peer,
                       const struct domain_context *context)
{
    const char *label = context ? named_exporter_label(context->named) : NULL;
    uint64_t mask = select_records(tap, batch, (struct exporter_id){peer, about->domain, label});
    int64_t started = mask ? clock_microseconds() : 0;
    size_t count = mask ? count_allowed_lines(tap, mask_count(mask), started) : 0, written = 0;
    if (!count)
        return;
    buffer_clear(&point->lines);
    EACH_BIT (i, mask)
        if (written++ < count)
            json_put_batch_line(&point->lines, about, batch, i);
    append_lines(tap, &point->lines, count, started);
}

static void on_received(void *owner, struct in_template *in_template, const struct batch *batch)
{
    struct tap_point *point = owner;
    const struct json_meta about = json_meta_of_received(in_template, &point->config->dictionary);
    const struct peer peer = in_domain_exporter(in_template->domain);
    for (size_t i = 0; i < point->count; i++)
        if (!point->taps[i]->output)
            show_batch(point, point->taps[i], &about, batch, &peer, &in_template->domain->context);
}

/* Shows records as an output gets them. All queues of a mirror output get the same records, so only the first
 * one counts. */
static void on_delivered(void *owner, const struct destination *destination, struct bytes records)
{
    struct tap_point *point = owner;
    const struct json_meta about = json_meta_of_destination(destination);
    const struct peer peer = {{about.exporter ? *about.exporter : (struct ip_address){.len = 0}, 0},
                              destination->peer ? destination->peer->names : (struct bytes){0}};
    struct batch batch;
    for (size_t i = 0; i < point->count && !point->config->outputs[destination->output].is_copy; i++)
        for (struct bytes rest = records;
             text_equal(point->taps[i]->output, about.output) &&
             batch_take(&batch, out_template_layout(destination->out_template), &rest);)
            show_batch(point, point->taps[i], &about, &batch, &peer, destination->context);
}

void tap_point_connect(struct tap_point *point, struct router *router, const struct config *config)
{
    point->router = router;
    point->config = config;
    router_watch(router, point->count ? (struct router_watcher){.received = on_received,
                                                                .delivered = on_delivered,
                                                                .owner = point}
                                      : (struct router_watcher){0});
}

void tap_point_add(struct tap_point *point, struct tap *tap)
{
    assert(point->router && point->count < TAPS_MAX);
    point->taps[point->count++] = tap;
    tap_point_connect(point, point->router, point->config);
}

void tap_point_remove(struct tap_point *point, struct tap *tap)
{
    for (size_t i = 0; i < point->count; i++)
        if (point->taps[i] == tap)
            point->taps[i] = point->taps[--point->count];
    tap_point_connect(point, point->router, point->config);
}

void tap_point_free(struct tap_point *point)
{
    buffer_free(&point->lines);
}
