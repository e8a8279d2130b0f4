/* Tests the steps that do more than choose fields: anonymize, sample and aggregate. The elements are 1 bytes,
 * 3 deltaFlowCount, 7 and 11 ports, 8 and 12 IPv4 addresses, and 34 samplingInterval. */
#include "policy_rig.h"

static void crypto_pan_gives_the_published_addresses(void **state)
{
    (void)state;
    struct anonymization settings = {.method = METHOD_CRYPTO_PAN};
    struct buffer key = from_hex("1522178d33a4cf80130a5b1649907d10d8988f837979652762574c2d2a842202");
    memcpy(settings.key, key.data, sizeof settings.key);
    buffer_free(&key);
    struct anonymizer *anonymizer = anonymizer_new(&settings);
    static const uint8_t pairs[][2][4] = {{{128, 11, 68, 132}, {135, 242, 180, 132}},
                                          {{129, 118, 74, 4}, {134, 136, 186, 123}}};
    /* The second round finds the addresses in the cache. */
    for (size_t i = 0; i < 2 * COUNT_OF(pairs); i++) {
        uint8_t result[4];
        anonymizer_apply(anonymizer, TYPE_ipv4Address, (struct bytes){pairs[i % 2][0], 4}, result, 4);
        assert_memory_equal(result, pairs[i % 2][1], 4);
    }
    anonymizer_free(anonymizer);
}

#define TRUNCATE(fields, bits) "{anonymize: {fields: " fields ", method: truncate, ipv4: " #bits "}}"

static void each_anonymize_step_gets_the_result_of_earlier_steps(void **state)
{
    (void)state;
    struct example in = {"8/4 12/4", "0a010203 0a040506"};
    assert_steps(TRUNCATE("src_ip", 8) ", " TRUNCATE("ip", 24), in, RECORD(in.fields, "0a000000 0a040500"));
    assert_steps("{set: {src_ip: 1.2.3.4}}, " TRUNCATE("ip", 16), in, RECORD(in.fields, "01020000 0a040000"));
    assert_steps(TRUNCATE("ip", 16) ", {set: {src_ip: 1.2.3.4}}", in, RECORD(in.fields, "01020304 0a040000"));
}

static void anonymize_reports_its_technique_and_what_it_withheld(void **state)
{
    (void)state;
    struct test_route route;
    test_route_start(&route, TRUNCATE("addresses", 24));
    struct plan plan = compile(&route.state, "9:999/4 8/4 210/2 1/4", PLAN_RECORDS);
    assert_layout(plan.transform->to, "8/4 1/4");
    assert_int_equal(plan.withheld, 1); /* the padding (210) is removed too, but does not count */
    assert_int_equal(plan_technique(&plan, 0), 2);
    assert_int_equal(plan_technique(&plan, 1), 0);
    plan_free(&plan);
    test_route_stop(&route);
}

static void anonymize_hides_the_exporter_and_a_domain_id_that_looks_like_an_address(void **state)
{
    (void)state;
    struct test_route route;
    test_route_start(&route, TRUNCATE("exporter", 16));
    assert_true(route_hides_exporters(route.state.route));
    struct ip_address address = {.len = 4, .bytes = {192, 0, 2, 1}};
    uint32_t large = 0xc0000201, small = 0x201;
    route_state_anonymize_origin(&route.state, 1, &address, &large);
    assert_hex(ip_bytes(&address), "c0000000");
    assert_int_equal(large, 0xc0000000);
    route_state_anonymize_origin(&route.state, 1, &address, &small);
    assert_int_equal(small, 0x201);
    test_route_stop(&route);
}

/* Returns which of 64 flows pass. Flow i goes from address i to address 1000, or back if `reversed`. */
static uint64_t sample(struct test_route *route, uint64_t mask, bool reversed)
{
    struct layout *layout = layout_from(reversed ? "12/4 8/4" : "8/4 12/4");
    struct buffer flows = {0};
    for (uint64_t i = 0; i < BATCH_MAX; i++)
        buffer_put_uint(&flows, 8, i << 32 | 1000);
    struct bytes records = buffer_bytes(&flows);
    struct batch batch;
    assert_true(batch_take(&batch, layout, &records));
    uint64_t kept = route_state_sample(&route->state, &batch, mask);
    buffer_free(&flows);
    layout_unref(layout);
    return kept;
}

static void sampling_by_count_goes_on_from_batch_to_batch(void **state)
{
    (void)state;
    struct test_route route;
    test_route_start(&route, "{sample: {one_in: 3}}");
    assert_int_equal(sample(&route, 0x0f, false), 0x09);
    assert_int_equal(sample(&route, 0xf0, false), 0x40);
    test_route_stop(&route);
}

static uint64_t sample_after_reload(const char *new_steps)
{
    struct test_route former, route;
    test_route_start(&former, "{sample: {one_in: 3}}");
    sample(&former, 0x01, false);
    test_route_start(&route, new_steps);
    route_state_inherit(&route.state, &former.state);
    uint64_t kept = sample(&route, 0x0f, false);
    test_route_stop(&former);
    test_route_stop(&route);
    return kept;
}

static void a_reload_keeps_the_count_only_if_the_step_is_unchanged(void **state)
{
    (void)state;
    assert_int_equal(sample_after_reload("{sample: {one_in: 3}}"), 0x04);
    assert_int_equal(sample_after_reload("{sample: {one_in: 4}}"), 0x01);
    assert_int_equal(sample_after_reload("{remove: vlan}, {sample: {one_in: 3}}"), 0x09);
}

#define HALF_BY_HASH "{sample: {one_in: 2, method: hash}}"

static void sampling_by_hash_chooses_both_directions_alike(void **state)
{
    (void)state;
    struct test_route route;
    test_route_start(&route, HALF_BY_HASH);
    uint64_t kept = sample(&route, UINT64_MAX, false);
    assert_in_range(mask_count(kept), 20, 44);
    assert_int_equal(sample(&route, UINT64_MAX, true), kept);
    test_route_stop(&route);
}

static void a_second_hash_step_halves_the_flows_again(void **state)
{
    (void)state;
    struct test_route once, twice;
    test_route_start(&once, HALF_BY_HASH);
    test_route_start(&twice, HALF_BY_HASH ", " HALF_BY_HASH);
    uint64_t first = sample(&once, UINT64_MAX, false), second = sample(&twice, UINT64_MAX, false);
    assert_int_equal(second & ~first, 0);
    assert_in_range(mask_count(second), mask_count(first) / 4, mask_count(first) * 3 / 4);
    test_route_stop(&once);
    test_route_stop(&twice);
}

/* The elements 305 and 306 are the packets taken and skipped, and 311 is the probability. */
static void sample_multiplies_the_rate_however_it_is_stated(void **state)
{
    (void)state;
    const char *steps = "{sample: {one_in: 4}}";
    assert_steps(steps, RECORD("34/1", "64"), RECORD("34/4", "00000190"));
    assert_steps(steps, RECORD("34/4", "00000000"), RECORD("34/4", "00000000"));
    assert_steps(steps, RECORD("34/4", "80000000"), RECORD("34/4", "ffffffff"));
    assert_steps(steps, RECORD("10/1 | 305/1 306/1", "05 01 09"),
                 RECORD("10/1 | 305/1 306/4", "05 01 00000027"));
    assert_steps(steps, RECORD("311/8", "3fe0000000000000"), RECORD("311/8", "3fc0000000000000"));
}

static void a_rate_that_is_set_replaces_the_exporters_rate(void **state)
{
    (void)state;
    const char *steps = "{set: {samplingInterval: 10}}, {sample: {one_in: 2}}";
    assert_steps(steps, RECORD("1/1", "09"), RECORD("1/1 34/4", "09 00000014"));
    assert_steps(steps, RECORD("10/1 | 305/1 306/1", "05 02 63"),
                 RECORD("10/1 | 305/4 306/4", "05 00000001 00000013"));
}

static void sampling_one_in_one_announces_an_unchanged_rate(void **state)
{
    (void)state;
    struct test_route route;
    test_route_start(&route, "{sample: {one_in: 1}}");
    assert_false(rate_changes(route.state.rate));
    assert_true(route_state_sets_rate(&route.state));
    test_route_stop(&route);
}

/* An aggregator, and all that it has emitted. */
struct sums {
    struct test_route route;
    struct aggregator *aggregator;
    struct buffer records;
    size_t count, key_count;
    struct layout *last_layout;
};

static void collect(void *owner, const struct field *fields, size_t count, size_t key_count,
                    struct bytes record)
{
    struct sums *sums = owner;
    layout_unref(sums->last_layout);
    sums->last_layout = layout_of(fields, count, 0);
    sums->key_count = key_count;
    sums->count++;
    buffer_put(&sums->records, record.data, record.len);
}

static void sums_start(struct sums *sums, const char *step)
{
    *sums = (struct sums){0};
    test_route_start(&sums->route, step);
    sums->aggregator = aggregator_new(&sums->route.state.route->steps[0].aggregate,
                                      (struct aggregate_sink){.emit = collect, .owner = sums});
}

static void sums_add(struct sums *sums, struct example flow, double rate)
{
    struct layout *layout = layout_from(flow.fields);
    struct buffer record = from_hex(flow.hex);
    struct bytes records = buffer_bytes(&record);
    struct batch batch;
    assert_true(batch_take(&batch, layout, &records));
    assert_int_equal(aggregator_add(sums->aggregator, &batch,
                                    &(struct aggregate_input){.rates = {rate}, .flow_factor = 1}),
                     0);
    buffer_free(&record);
    layout_unref(layout);
}

static void sums_stop(struct sums *sums)
{
    aggregator_free(sums->aggregator);
    layout_unref(sums->last_layout);
    buffer_free(&sums->records);
    test_route_stop(&sums->route);
}

static void the_aggregator_sums_scaled_counters_by_key(void **state)
{
    (void)state;
    struct sums sums;
    sums_start(&sums, "{aggregate: {by: src_ip/24}}");
    sums_add(&sums, RECORD("8/4 1/1", "0a000001 64"), 1);
    sums_add(&sums, RECORD("8/4 1/1", "0a000101 07"), 1);
    sums_add(&sums, RECORD("1/2 8/4", "0032 0a000002"), 10);
    assert_int_equal(sums.count, 0);
    aggregator_flush(sums.aggregator);
    assert_layout(sums.last_layout, "8/4 9/1 1/8 3/8");
    assert_int_equal(sums.key_count, 2);
    assert_hex(buffer_bytes(&sums.records), "0a000000 18 0000000000000258 0000000000000002"
                                            "0a000100 18 0000000000000007 0000000000000001");
    sums_stop(&sums);
}

static void a_flush_starts_the_sums_again(void **state)
{
    (void)state;
    struct sums sums;
    sums_start(&sums, "{aggregate: {by: src_port}}");
    sums_add(&sums, RECORD("7/2 1/8", "0050 8000000000000000"), 2); /* this overflows */
    aggregator_flush(sums.aggregator);
    aggregator_flush(sums.aggregator);
    sums_add(&sums, RECORD("7/1 1/1", "50 05"), 1);
    aggregator_flush(sums.aggregator);
    assert_hex(buffer_bytes(&sums.records), "0050 ffffffffffffffff 0000000000000001"
                                            "0050 0000000000000005 0000000000000001");
    sums_stop(&sums);
}

static void a_full_aggregator_flushes_early_and_loses_nothing(void **state)
{
    (void)state;
    struct sums sums;
    sums_start(&sums, "{aggregate: {by: src_port, memory: 4KiB}}");
    for (unsigned port = 0; port < 15; port++) {
        char hex[8];
        snprintf(hex, sizeof hex, "%04x", port);
        sums_add(&sums, RECORD("7/2", hex), 1);
    }
    assert_int_equal(aggregator_early_flushes(sums.aggregator), 1);
    aggregator_flush(sums.aggregator);
    assert_int_equal(sums.count, 15);
    sums_stop(&sums);
}

static void assert_refused(const char *steps, const char *words)
{
    struct problem problem;
    assert_null(load_steps(steps, &problem));
    if (!strstr(problem.text, words))
        fail_msg("%s", problem.text);
}

static void steps_that_cannot_work_together_are_refused(void **state)
{
    (void)state;
#define THREE_TIMES(step) step ", " step ", " step
    assert_refused(THREE_TIMES(THREE_TIMES(TRUNCATE("ip", 8))), "at most 8 anonymize steps");
    assert_refused("{aggregate: {by: vlan}}, {sample: {one_in: 2}}", "aggregates cannot be sampled");
    assert_refused("{keep: [ip, vlan], anonymize: {fields: ip, method: zero}}", "with one key");
}

TEST_MAIN(TEST(crypto_pan_gives_the_published_addresses),
          TEST(each_anonymize_step_gets_the_result_of_earlier_steps),
          TEST(anonymize_reports_its_technique_and_what_it_withheld),
          TEST(anonymize_hides_the_exporter_and_a_domain_id_that_looks_like_an_address),
          TEST(sampling_by_count_goes_on_from_batch_to_batch),
          TEST(a_reload_keeps_the_count_only_if_the_step_is_unchanged),
          TEST(sampling_by_hash_chooses_both_directions_alike),
          TEST(a_second_hash_step_halves_the_flows_again),
          TEST(sample_multiplies_the_rate_however_it_is_stated),
          TEST(a_rate_that_is_set_replaces_the_exporters_rate),
          TEST(sampling_one_in_one_announces_an_unchanged_rate),
          TEST(the_aggregator_sums_scaled_counters_by_key), TEST(a_flush_starts_the_sums_again),
          TEST(a_full_aggregator_flushes_early_and_loses_nothing),
          TEST(steps_that_cannot_work_together_are_refused))
