/* When a listener that reads from a broker may commit, and when it must read again. */
#include "rig.h"

#include "weir/route/commit_tracker.h"

/* Starts with a collector that cannot be reached, so that records wait in the queue. */
static void start_without_collector(struct rig *rig, struct commit_tracker *tracker)
{
    rig->links[0].reachable = false;
    rig_start(rig, 1, true);
    commit_tracker_init(tracker);
    commit_tracker_follow(tracker, rig->router, 0, rig->now);
    exporter_defines(rig, 256, "10/4");
}

static uint64_t receive(struct rig *rig, struct commit_tracker *tracker, uint32_t count)
{
    commit_tracker_note_message(tracker, rig->now.mono);
    exporter_counts(rig, 256, 0, count);
    return commit_tracker_issue_id(tracker, false, rig->now);
}

static void an_id_is_cleared_once_the_collector_has_its_records(void **state)
{
    struct rig *rig = *state;
    struct commit_tracker tracker;
    start_without_collector(rig, &tracker);
    uint64_t first = receive(rig, &tracker, 3), second = receive(rig, &tracker, 3);
    assert_true(second > first);
    rig_wait(rig, SECONDS(5));
    assert_true(commit_tracker_cleared(&tracker, rig->now) < first);
    rig->links[0].reachable = true;
    rig_wait(rig, SECONDS(60));
    assert_int_equal(commit_tracker_cleared(&tracker, rig->now), second);
    assert_false(tracker.must_reread);
    commit_tracker_free(&tracker);
}

static void a_loss_asks_for_a_second_reading_and_stands_at_the_third(void **state)
{
    struct rig *rig = *state;
    struct commit_tracker tracker;
    rig->output_settings.queue_memory = 256 << 10;
    start_without_collector(rig, &tracker);
    for (int reading = 1; reading <= 3; reading++) {
        commit_tracker_restart(&tracker);
        for (int i = 0; i < 20; i++)
            receive(rig, &tracker, 10000);
        assert_false(commit_tracker_has_room(&tracker));
        commit_tracker_cleared(&tracker, rig->now);
        assert_int_equal(tracker.must_reread, reading < 3);
    }
    commit_tracker_free(&tracker);
}

TEST_MAIN(RIG_TEST(an_id_is_cleared_once_the_collector_has_its_records),
          RIG_TEST(a_loss_asks_for_a_second_reading_and_stands_at_the_third))
