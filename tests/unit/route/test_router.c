/* The router, between a scripted exporter and two outputs, under routes that each test writes in YAML. */
#include "rig.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { OUTPUT_A, OUTPUT_B, OUTPUT_COUNT };

/* The outputs never run, so their records stay in their queues. The watcher copies the flows. */
struct routing {
    struct rig *rig;
    struct config *config;
    struct output *outputs[OUTPUT_COUNT];
    struct buffer flows[OUTPUT_COUNT];
    struct out_template *last_template[OUTPUT_COUNT];
};

static struct config *load_routes(const char *routes)
{
    char path[] = "/tmp/weir-routes-XXXXXX";
    int descriptor = mkstemp(path);
    dprintf(descriptor,
            "listeners: {in: {url: 'udp://127.0.0.1:4739'}}\n"
            "outputs: {a: {collectors: ['udp://127.0.0.1:1']}, b: {collectors: ['udp://127.0.0.1:2']}}\n"
            "routes: [%s]\n",
            routes);
    struct problem problem;
    struct config *config = config_load(path, &problem);
    close(descriptor);
    unlink(path);
    if (!config)
        fail_msg("%s", problem.text);
    return config;
}

static void copy_flows(void *owner, const struct destination *destination, struct bytes records)
{
    struct routing *routing = owner;
    if (layout_kind(out_template_layout(destination->out_template)) != KIND_FLOW)
        return;
    buffer_put(&routing->flows[destination->output], records.data, records.len);
    routing->last_template[destination->output] = destination->out_template;
}

static void make_router(struct routing *routing, const char *routes)
{
    routing->config = load_routes(routes);
    routing->rig->router = router_new(routing->config, routing->outputs, &routing->rig->now);
    router_watch(routing->rig->router, (struct router_watcher){.delivered = copy_flows, .owner = routing});
}

/* Template 256 has one field, ingressInterface, whose values exporter_counts counts up. */
static struct routing *start(void **state, const char *routes)
{
    struct routing *routing = *state;
    struct rig *rig = routing->rig;
    rig->registry = registry_new(UINT32_MAX, false);
    for (size_t i = 0; i < OUTPUT_COUNT; i++) {
        struct collector_settings collector = {.name = "collector", .link = &rig->links[i].link, .weight = 1};
        routing->outputs[i] = output_new(&rig->output_settings, &collector, 1, rig->registry);
    }
    make_router(routing, routes);
    rig->ingest = ingest_new(&rig->listener, router_sink(rig->router, 0));
    exporter_defines(rig, 256, "10/4");
    return routing;
}

static void reload(struct routing *routing, const char *routes)
{
    static const size_t same_outputs[] = {OUTPUT_A, OUTPUT_B};
    struct rig *rig = routing->rig;
    struct router *former = rig->router;
    struct config *former_config = routing->config;
    make_router(routing, routes);
    router_replace(rig->router, former, same_outputs);
    ingest_redirect(rig->ingest, &rig->listener, router_sink(rig->router, 0));
    while (ingest_hand_over(rig->ingest))
        continue;
    router_free(former);
    config_free(former_config);
}

static int setup(void **state)
{
    struct routing *routing = *state = calloc(1, sizeof *routing);
    return rig_setup((void **)&routing->rig);
}

static int teardown(void **state)
{
    struct routing *routing = *state;
    struct rig *rig = routing->rig;
    ingest_free(rig->ingest);
    router_free(rig->router);
    for (size_t i = 0; i < OUTPUT_COUNT; i++) {
        output_finish(routing->outputs[i], rig->now);
        output_free(routing->outputs[i]);
        ingest_free(rig->links[i].collector);
        buffer_free(&routing->flows[i]);
    }
    registry_free(rig->registry);
    config_free(routing->config);
    free(rig);
    free(routing);
    return 0;
}

#define assert_flows(routing, output, ...)                                               \
    do {                                                                                 \
        const uint32_t words[] = {__VA_ARGS__};                                          \
        assert_int_equal((routing)->flows[output].len, sizeof words);                    \
        for (size_t i = 0; i < COUNT_OF(words); i++)                                     \
            assert_int_equal(load_u32((routing)->flows[output].data + 4 * i), words[i]); \
    } while (0)

static void each_route_takes_what_it_matches_and_the_rest_is_unrouted(void **state)
{
    struct routing *routing = start(state, "{name: low, match: 'ingressInterface < 3', to: [a]},"
                                           "{name: some, match: 'ingressInterface in [2, 4]', to: [b]}");
    exporter_counts(routing->rig, 256, 1, 5);
    assert_flows(routing, OUTPUT_A, 1, 2);
    assert_flows(routing, OUTPUT_B, 2, 4);
    assert_int_equal(ingest_counters(routing->rig->ingest)->unrouted[KIND_FLOW], 2);
}

static void an_output_gets_a_record_once_as_the_first_route_makes_it(void **state)
{
    struct routing *routing =
        start(state,
              "{name: first, match: 'ingressInterface == 2', steps: [{set: {ingressInterface: 9}}], to: [a]},"
              "{name: all, to: [a, b]}");
    exporter_counts(routing->rig, 256, 1, 3);
    assert_flows(routing, OUTPUT_A, 9, 1, 3);
    assert_flows(routing, OUTPUT_B, 1, 2, 3);
}

static void a_drop_route_hides_records_from_later_routes_only(void **state)
{
    struct routing *routing = start(state, "{name: before, to: [a]},"
                                           "{name: hide, match: 'ingressInterface == 2', drop: true},"
                                           "{name: after, to: [b]}");
    exporter_counts(routing->rig, 256, 1, 3);
    assert_flows(routing, OUTPUT_A, 1, 2, 3);
    assert_flows(routing, OUTPUT_B, 1, 3);
    assert_int_equal(router_route_counters(routing->rig->router, 1)->hidden, 1);
    assert_int_equal(ingest_counters(routing->rig->ingest)->unrouted[KIND_FLOW], 0);
}

static void records_that_lose_every_field_are_counted_at_the_output(void **state)
{
    struct routing *routing = start(state, "{name: empty, steps: [{keep: [octetDeltaCount]}], to: [a]}");
    exporter_counts(routing->rig, 256, 1, 3);
    assert_int_equal(routing->flows[OUTPUT_A].len, 0);
    assert_int_equal(output_counters(routing->outputs[OUTPUT_A])->dropped[DROP_NO_FIELDS][KIND_FLOW], 3);
}

static void aggregates_wait_for_the_end_of_their_interval(void **state)
{
    struct routing *routing =
        start(state, "{name: sum, steps: [{aggregate: {by: [ingressInterface], every: 10s}}], to: [a]}");
    struct router *router = routing->rig->router;
    exporter_counts(routing->rig, 256, 1, 2);
    exporter_counts(routing->rig, 256, 1, 2);
    mono_ms due = router_deadline(router);
    assert_int_equal(due, routing->rig->now.mono + SECONDS(10));
    router_flush(router, due - 1);
    assert_int_equal(output_counters(routing->outputs[OUTPUT_A])->accepted[KIND_FLOW], 0);
    router_flush(router, due);
    assert_int_equal(output_counters(routing->outputs[OUTPUT_A])->accepted[KIND_FLOW], 2);
    assert_int_equal(router_route_counters(router, 0)->aggregated, 4);
    assert_int_equal(router_deadline(router), MONO_NEVER);
}

static void a_reload_keeps_the_template_the_counters_and_the_sampling_cycle(void **state)
{
    struct routing *routing = start(state, "{name: thin, steps: [{sample: {one_in: 3}}], to: [a]}");
    exporter_counts(routing->rig, 256, 1, 4);
    struct out_template *before = routing->last_template[OUTPUT_A];
    reload(routing, "{name: new, to: [b]}, {name: thin, steps: [{sample: {one_in: 3}}], to: [a]}");
    exporter_counts(routing->rig, 256, 5, 4);
    assert_flows(routing, OUTPUT_A, 1, 4, 7);
    assert_flows(routing, OUTPUT_B, 5, 6, 7, 8);
    assert_ptr_equal(routing->last_template[OUTPUT_A], before);
    assert_int_equal(router_route_counters(routing->rig->router, 1)->sampled_out, 5);
}

#define ROUTER_TEST(name) cmocka_unit_test_setup_teardown(name, setup, teardown)
TEST_MAIN(ROUTER_TEST(each_route_takes_what_it_matches_and_the_rest_is_unrouted),
          ROUTER_TEST(an_output_gets_a_record_once_as_the_first_route_makes_it),
          ROUTER_TEST(a_drop_route_hides_records_from_later_routes_only),
          ROUTER_TEST(records_that_lose_every_field_are_counted_at_the_output),
          ROUTER_TEST(aggregates_wait_for_the_end_of_their_interval),
          ROUTER_TEST(a_reload_keeps_the_template_the_counters_and_the_sampling_cycle))
