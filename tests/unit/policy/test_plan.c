/* Tests how steps combine into a plan, and what the plan builder offers to a new kind of step. The elements
 * are 1 bytes, 2 packets, 7 and 11 ports, 8 and 12 IPv4 addresses, 34 samplingInterval and 58 vlanId. */
#include "policy_rig.h"

#include "policy/plan_builder.h"

static const struct example flow = {"8/4 12/4 7/2 1/4", "0a000001 0a000002 0050 00000384"};

static void a_route_without_steps_copies_the_bytes(void **state)
{
    (void)state;
    struct test_route route;
    test_route_start(&route, "");
    struct plan plan = compile(&route.state, flow.fields, PLAN_RECORDS);
    assert_true(plan.transform->same_bytes);
    assert_null(plan.works);
    plan_free(&plan);
    test_route_stop(&route);
}

static void keep_also_keeps_the_sampling_rate(void **state)
{
    (void)state;
    assert_steps("{keep: [bytes, src_ip]}", RECORD("8/4 7/2 34/1 1/1", "0a000001 0050 64 09"),
                 RECORD("8/4 34/1 1/1", "0a000001 64 09"));
}

static void remove_takes_every_occurrence(void **state)
{
    (void)state;
    assert_steps("{remove: src_port}", RECORD("7/2 1/1 7/2", "0001 09 0002"), RECORD("1/1", "09"));
}

static void a_plan_without_fields_has_no_transform(void **state)
{
    (void)state;
    struct test_route route;
    test_route_start(&route, "{keep: vlan}");
    struct plan plan = compile(&route.state, flow.fields, PLAN_RECORDS);
    assert_null(plan.transform);
    plan_free(&plan);
    test_route_stop(&route);
}

static void set_widens_a_field_only_if_it_must(void **state)
{
    (void)state;
    assert_steps("{set: {bytes: 7}}", RECORD("1/2", "ffff"), RECORD("1/2", "0007"));
    assert_steps("{set: {bytes: 65536}}", RECORD("1/2", "ffff"), RECORD("1/8", "0000000000010000"));
}

static void set_appends_the_fields_that_are_missing(void **state)
{
    (void)state;
    assert_steps("{set: {vlan: 7, src_port: 1, dst_port: 2, src_ip: 10.0.0.1, interfaceName: ab}}",
                 RECORD("1/1", "09"),
                 RECORD("1/1 58/2 7/2 11/2 8/4 82/v", "09 0007 0001 0002 0a000001 026162"));
}

static void rename_swaps_or_replaces_fields(void **state)
{
    (void)state;
    assert_steps("{rename: {src_ip: dst_ip, dst_ip: src_ip}}", flow, RECORD("12/4 8/4 7/2 1/4", flow.hex));
    assert_steps("{rename: {packets: bytes}}", RECORD("1/1 2/1", "09 03"), RECORD("1/1", "03"));
    assert_steps("{rename: {packets: bytes}}", RECORD("1/1", "09"), RECORD("1/1", "09"));
}

static void steps_apply_in_the_order_written(void **state)
{
    (void)state;
    assert_steps("{set: {vlan: 7}}, {keep: bytes}", flow, RECORD("1/4", "00000384"));
    assert_steps("{keep: bytes}, {set: {vlan: 7}}", flow, RECORD("1/4 58/2", "00000384 0007"));
    assert_steps("{rename: {src_ip: dst_ip}}, {keep: dst_ip}", flow, RECORD("12/4", "0a000001"));
    assert_steps("{keep: dst_ip}, {rename: {src_ip: dst_ip}}", flow, RECORD("12/4", "0a000002"));
}

static void options_records_ignore_keep_set_and_rename(void **state)
{
    (void)state;
    struct example options = {"10/4 | 1/1 2/1", "00000005 09 03"};
    assert_steps("{keep: vlan}, {set: {bytes: 1}}, {rename: {packets: bytes}}", options, options);
}

static void an_options_record_that_loses_its_scope_gets_a_new_one(void **state)
{
    (void)state;
    assert_steps("{remove: ingressInterface}", RECORD("10/4 | 1/1 2/1", "00000005 09 03"),
                 RECORD("144/4 | 1/1 2/1", "00000000 09 03"));
}

static void records_in_lists_ignore_keep_but_not_remove(void **state)
{
    (void)state;
    struct test_route route;
    test_route_start(&route, "{keep: vlan}, {remove: ip}");
    assert_plan(&route.state, PLAN_IN_LIST, flow, RECORD("7/2 1/4", "0050 00000384"));
    test_route_stop(&route);
}

static void the_items_of_a_basic_list_are_removed_or_anonymized(void **state)
{
    (void)state;
    struct example list = {"291/v", "0d 03 0008 0004 0a010203 0a040506"};
    assert_steps("{remove: src_ip}", list, RECORD("291/v", "05 03 0008 0004"));
    assert_steps("{anonymize: {fields: src_ip, method: truncate}}", list,
                 RECORD("291/v", "0d 03 0008 0004 0a010200 0a040500"));
}

static void the_aggregate_step_divides_the_steps_between_two_plans(void **state)
{
    (void)state;
    struct test_route route;
    test_route_start(&route, "{remove: dst_ip}, {aggregate: {by: src_ip}}, {remove: src_port}");
    assert_plan(&route.state, PLAN_RECORDS, flow, RECORD("8/4 7/2 1/4", "0a000001 0050 00000384"));
    assert_plan(&route.state, PLAN_AGGREGATES, flow, RECORD("8/4 12/4 1/4", "0a000001 0a000002 00000384"));
    test_route_stop(&route);
}

static void add_one(void *argument, enum element_type type, struct bytes value, uint8_t *to, size_t length)
{
    (void)argument;
    (void)type;
    store_uint(to, length, load_uint(value) + 1);
}

static void multiply(const struct field_input *from, uint8_t *to)
{
    store_u16(to, load_uint(from->value) * *(const unsigned *)from->argument);
}

/* Adds packets as twice the bytes, sets the port to 9, and then adds one to every field. */
static void apply_example(const struct step *step, void *state, struct plan_builder *builder)
{
    (void)step;
    (void)state;
    static const unsigned two = 2;
    int source = builder->fields[plan_builder_find(builder, IE_octetDeltaCount)].source;
    plan_builder_compute(
        builder, (size_t)plan_builder_add(builder, IE_packetDeltaCount),
        (struct value_computation){.run = multiply, .argument = &two, .source = source, .length = 2});
    plan_builder_set_number(builder, (size_t)plan_builder_find(builder, IE_sourceTransportPort), 2, 9);
    for (size_t i = 0; i < builder->count; i++)
        plan_builder_rewrite(builder, i, (struct value_rewrite){.run = add_one, .length = 2});
}

static void zero_all(const struct step *step, void *state, struct plan_builder *builder)
{
    (void)step;
    (void)state;
    for (size_t i = 0; i < builder->count; i++)
        plan_builder_set_number(builder, i, 1, 0);
}

static void assert_new_step(const struct step_ops *ops, struct example in, struct example out)
{
    struct route route = {.steps = &(struct step){.ops = ops}, .step_count = 1};
    struct arena arena = {0};
    struct route_state route_state;
    route_state_init(&route_state, &route, &arena);
    assert_plan(&route_state, PLAN_RECORDS, in, out);
    route_state_free(&route_state);
    arena_free(&arena);
}

static void a_rewrite_follows_a_copy_a_constant_or_a_computation(void **state)
{
    (void)state;
    assert_new_step(
        &(struct step_ops){.name = "example", .apply_to_flows = apply_example, .rewrites_values = true},
        RECORD("1/1 7/2", "10 0050"), RECORD("1/2 7/2 2/2", "0011 000a 0021"));
}

static void a_new_step_can_set_the_items_of_a_basic_list(void **state)
{
    (void)state;
    assert_new_step(&(struct step_ops){.name = "example", .apply_in_lists = zero_all},
                    RECORD("291/v", "09 03 0007 0002 0050 01bb"), RECORD("291/v", "07 03 0007 0001 00 00"));
}

TEST_MAIN(TEST(a_route_without_steps_copies_the_bytes), TEST(keep_also_keeps_the_sampling_rate),
          TEST(remove_takes_every_occurrence), TEST(a_plan_without_fields_has_no_transform),
          TEST(set_widens_a_field_only_if_it_must), TEST(set_appends_the_fields_that_are_missing),
          TEST(rename_swaps_or_replaces_fields), TEST(steps_apply_in_the_order_written),
          TEST(options_records_ignore_keep_set_and_rename),
          TEST(an_options_record_that_loses_its_scope_gets_a_new_one),
          TEST(records_in_lists_ignore_keep_but_not_remove),
          TEST(the_items_of_a_basic_list_are_removed_or_anonymized),
          TEST(the_aggregate_step_divides_the_steps_between_two_plans),
          TEST(a_rewrite_follows_a_copy_a_constant_or_a_computation),
          TEST(a_new_step_can_set_the_items_of_a_basic_list))
