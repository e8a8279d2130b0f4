/* The context that the ingest gives to flows: the limits of its rates, and the skew of the exporter's clock.
 */
#include "fixture.h"

#include <stdio.h>

/* This set defines ID 259 as one ingressInterface of two bytes. */
#define TEMPLATE_259 "0002(0103 0001 000a 0002)"

static const struct session *only_session(const struct fixture *f)
{
    return LIST_FIRST_ITEM(ingest_sessions(f->ingest), struct session, node);
}

static void state_rate(struct fixture *f, unsigned interface, unsigned rate)
{
    char sets[64];
    snprintf(sets, sizeof sets, "0102(%04x %04x)", interface, rate);
    receive(f, sets);
    f->header.sequence++;
    buffer_clear(&f->records);
}

static struct flow_rate rate_on_interface(struct fixture *f, unsigned interface)
{
    char sets[64];
    snprintf(sets, sizeof sets, "0103(%04x %04x)", interface, interface);
    receive(f, sets);
    f->header.sequence += 2;
    buffer_clear(&f->records);
    return LIST_FIRST_ITEM(&only_session(f)->domains, struct in_domain, node)->context.latest_rate;
}

static void full_table_forgets_the_rate_that_was_refreshed_longest_ago(void **state)
{
    struct fixture *f = *state;
    receive(f, OPTIONS_TEMPLATE_258 TEMPLATE_259);
    for (unsigned interface = 1; interface <= RATE_STATEMENTS_MAX; interface++)
        state_rate(f, interface, interface + 1);
    state_rate(f, 1, 2);
    state_rate(f, 5000, 7);
    assert_int_equal(rate_on_interface(f, 2).source, RATE_SOURCE_OTHER_INTERFACE);
    assert_int_equal(rate_on_interface(f, 5000).value, 7);
    for (unsigned interface = 1; interface <= RATE_STATEMENTS_MAX; interface += 2)
        assert_int_equal(rate_on_interface(f, interface).value, interface + 1);
}

static void changed_rate_holds_at_once_although_the_old_one_is_cached(void **state)
{
    struct fixture *f = *state;
    receive(f, OPTIONS_TEMPLATE_258 TEMPLATE_259);
    for (unsigned rate = 10; rate < 13; rate++) {
        state_rate(f, 1, rate);
        assert_int_equal(rate_on_interface(f, 1).value, rate);
    }
}

static void rate_lasts_as_long_as_flows_use_it(void **state)
{
    struct fixture *f = *state;
    receive(f, OPTIONS_TEMPLATE_258 TEMPLATE_259);
    state_rate(f, 1, 10);
    state_rate(f, 2, 20);
    for (int i = 0; i < 10; i++) {
        pass_time(f, f->settings.template_lifetime / 2);
        assert_int_equal(rate_on_interface(f, 1).source, RATE_SOURCE_INTERFACE);
    }
    assert_int_equal(rate_on_interface(f, 2).source, RATE_SOURCE_OTHER_INTERFACE);
    assert_int_equal(counters(f)->flows_without_rate, 0);
}

static void flows_without_a_rate_are_counted(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_259);
    assert_int_equal(rate_on_interface(f, 1).source, RATE_SOURCE_UNKNOWN);
    assert_int_equal(counters(f)->flows_without_rate, 2);
}

/* Receives a message whose export time is `ahead` of our clock, cut down to a second as on the wire. */
static int64_t skew_after(struct fixture *f, mono_ms pause, mono_ms ahead)
{
    const mono_ms wall_offset = 1700000000000;
    f->now += pause;
    ingest_set_clock(f->ingest, (struct instant){.mono = f->now, .wall_ms = f->now + wall_offset});
    f->header.export_ms = (uint64_t)(f->now + wall_offset + ahead);
    receive(f, TEMPLATE_259);
    return only_session(f)->skew.ms;
}

static void right_clock_has_no_skew_at_any_fraction_of_a_second(void **state)
{
    struct fixture *f = *state;
    for (int i = 0; i < 50; i++)
        assert_int_equal(skew_after(f, 970, -20), 0);
}

static void skew_follows_a_step_at_once_and_a_delay_only_if_it_lasts(void **state)
{
    struct fixture *f = *state;
    const mono_ms hours = SECONDS(8 * 3600);
    assert_int_equal(skew_after(f, 500, hours), hours);
    assert_int_equal(skew_after(f, SECONDS(1), hours - SECONDS(10)), hours);
    assert_int_equal(skew_after(f, SECONDS(59), hours), hours);
    assert_int_equal(skew_after(f, SECONDS(1), hours - SECONDS(10)), hours);
    assert_int_equal(skew_after(f, SECONDS(60), hours - SECONDS(10)), hours - SECONDS(10));
    assert_int_equal(skew_after(f, SECONDS(1), -hours), -hours);
    assert_int_equal(skew_after(f, SECONDS(1), 0), 0);
}

TEST_MAIN(INGEST_TEST(full_table_forgets_the_rate_that_was_refreshed_longest_ago),
          INGEST_TEST(changed_rate_holds_at_once_although_the_old_one_is_cached),
          INGEST_TEST(rate_lasts_as_long_as_flows_use_it), INGEST_TEST(flows_without_a_rate_are_counted),
          INGEST_TEST(right_clock_has_no_skew_at_any_fraction_of_a_second),
          INGEST_TEST(skew_follows_a_step_at_once_and_a_delay_only_if_it_lasts))
