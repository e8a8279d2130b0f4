/* Helpers for the tests of plans and steps. A test writes its steps in YAML and its records in hex. */
#pragma once

#include "rig.h"

#include "weir/policy/plan.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* One route with its state. */
struct test_route {
    struct config *config;
    struct arena arena;
    struct route_state state;
};

/* Loads a configuration whose only route has these steps. Returns NULL and sets `problem` if it is invalid.
 */
static inline struct config *load_steps(const char *steps, struct problem *problem)
{
    char path[] = "/tmp/weir-steps-XXXXXX";
    int descriptor = mkstemp(path);
    assert_true(descriptor >= 0);
    dprintf(descriptor,
            "listeners: {in: {url: 'udp://127.0.0.1:4739'}}\n"
            "outputs: {out: {collectors: ['udp://127.0.0.1:1']}}\n"
            "routes: [{to: out, steps: [%s]}]\n",
            steps);
    struct config *config = config_load(path, problem);
    close(descriptor);
    unlink(path);
    return config;
}

/* Starts a route with these steps, and fails the test if they are invalid. */
static inline void test_route_start(struct test_route *route, const char *steps)
{
    struct problem problem;
    *route = (struct test_route){.config = load_steps(steps, &problem)};
    if (!route->config) {
        fail_msg("%s", problem.text);
        abort(); /* cmocka has left the test already, but the static analyser does not know that */
    }
    route_state_init(&route->state, &route->config->routes[0], &route->arena);
}

static inline void test_route_stop(struct test_route *route)
{
    route_state_free(&route->state);
    arena_free(&route->arena);
    config_free(route->config);
}

/* Returns the bytes of a text such as "0a000001 0050". The caller frees the buffer. */
static inline struct buffer from_hex(const char *text)
{
    struct buffer bytes = {0};
    for (text += strspn(text, " "); *text; text += 2 + strspn(text + 2, " "))
        buffer_put_uint(&bytes, 1, strtoul((char[]){text[0], text[1], 0}, NULL, 16));
    return bytes;
}

static inline void assert_hex(struct bytes actual, const char *hex)
{
    struct buffer expected = from_hex(hex);
    assert_int_equal(actual.len, expected.len);
    assert_memory_equal(actual.data, expected.data, expected.len);
    buffer_free(&expected);
}

/* `fields` is written as for layout_from. */
static inline void assert_layout(const struct layout *actual, const char *fields)
{
    struct layout *expected = layout_from(fields);
    assert_int_equal(actual->count, expected->count);
    assert_int_equal(actual->scope_count, expected->scope_count);
    for (size_t i = 0; i < expected->count; i++) {
        assert_int_equal(actual->fields[i].element, expected->fields[i].element);
        assert_int_equal(actual->fields[i].length, expected->fields[i].length);
    }
    layout_unref(expected);
}

/* One record: its fields, written as for layout_from, and its bytes in hex. */
struct example {
    const char *fields, *hex;
};
#define RECORD(fields, hex) ((struct example){fields, hex})

/* Compiles the route's plan for these fields. The caller frees it. */
static inline struct plan compile(struct route_state *route_state, const char *fields, enum plan_use use)
{
    struct layout *layout = layout_from(fields);
    struct plan plan;
    assert_true(plan_compile(&plan, route_state, layout, use, NULL, 0));
    layout_unref(layout);
    return plan;
}

/* Asserts that the route's plan turns the record `in` into `out`. */
static inline void assert_plan(struct route_state *route_state, enum plan_use use, struct example in,
                               struct example out)
{
    struct plan plan = compile(route_state, in.fields, use);
    struct buffer record = from_hex(in.hex), result = {0};
    struct list_context context = {.route_state = route_state};
    assert_non_null(plan.transform);
    assert_layout(plan.transform->to, out.fields);
    transform_append_record(plan.transform, buffer_bytes(&record), &context, &result);
    assert_hex(buffer_bytes(&result), out.hex);
    buffer_free(&record);
    buffer_free(&result);
    plan_free(&plan);
}

/* Asserts that these steps turn the record `in` into `out`. */
static inline void assert_steps(const char *steps, struct example in, struct example out)
{
    struct test_route route;
    test_route_start(&route, steps);
    assert_plan(&route.state, PLAN_RECORDS, in, out);
    test_route_stop(&route);
}
