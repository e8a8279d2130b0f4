/* Tests the queue in memory by itself: order, limits, readers, acknowledgements, replay and marks. Each
 * record is a number of four bytes. */
#include "rig.h"

#include "egress/queue/queue.h"

enum { RECORD = 4, CHUNK = 4096, LIMIT = 16 * CHUNK, READERS = 3 };

/* Two pushes of this many records do not fit in one chunk. */
enum { CHUNK_RECORDS = 1000 };

/* The queue only compares the addresses of templates, so these bytes stand in for one template per reader. */
static max_align_t templates[READERS];

static struct out_template *template_of(size_t reader)
{
    return (struct out_template *)&templates[reader];
}

static int queue_setup(void **state)
{
    struct queue *queue = *state = test_malloc(sizeof *queue);
    queue_init(queue, LIMIT);
    queue_configure(queue, LIMIT, READERS, 1, false);
    return 0;
}

static int queue_teardown(void **state)
{
    queue_free(*state);
    test_free(*state);
    return 0;
}

#define QUEUE_TEST(name) cmocka_unit_test_setup_teardown(name, queue_setup, queue_teardown)

static void enable_replay(struct queue *queue)
{
    queue_configure(queue, LIMIT, READERS, 1, true);
}

/* Queues records that count up from `first`. */
static void push(struct queue *queue, size_t reader, uint32_t first, uint32_t count)
{
    uint8_t *records = queue_push(queue, template_of(reader), reader, count * RECORD, count);
    assert_non_null(records);
    for (uint32_t i = 0; i < count; i++)
        store_u32(records + i * RECORD, first + i);
}

/* Asserts that the run's unsettled records are exactly those that count up from `first`. */
static void assert_run(const struct run *run, uint32_t first, uint32_t count)
{
    assert_non_null(run);
    assert_int_equal(run->count, count);
    assert_int_equal(run_records(run).len, count * RECORD);
    for (uint32_t i = 0; i < count; i++)
        assert_int_equal(load_u32(run_records(run).data + i * RECORD), first + i);
}

static struct run *take(struct queue *queue, size_t reader, uint32_t first, uint32_t count)
{
    struct run *run = queue_take(queue, reader);
    assert_run(run, first, count);
    return run;
}

static void settle_all(struct queue *queue, struct run *run, mono_ms sent_at)
{
    queue_settle(queue, run, run_records(run).len, run->count, sent_at);
}

static size_t choose_reader_2(const struct out_template *out_template)
{
    (void)out_template;
    return 2;
}

static void pushes_join_the_open_run_until_it_is_ended_or_taken(void **state)
{
    struct queue *queue = *state;
    push(queue, 0, 0, 3);
    push(queue, 0, 3, 2);
    queue_end_run(queue);
    push(queue, 0, 5, 1);
    take(queue, 0, 0, 5);
    const struct run *taken = take(queue, 0, 5, 1);
    push(queue, 0, 6, 4);
    assert_run(taken, 5, 1);
    take(queue, 0, 6, 4);
    assert_int_equal(queue->waiting, 0);
}

static void each_reader_gets_only_its_own_runs_in_order(void **state)
{
    struct queue *queue = *state;
    for (uint32_t i = 0; i < 30; i++)
        push(queue, i % 2, i * 200, 200);
    assert_int_equal(queue->readers[1].waiting, 15 * 200 * RECORD);
    assert_false(queue_may_send(queue, 2));
    for (uint32_t i = 1; i < 30; i += 2)
        settle_all(queue, take(queue, 1, i * 200, 200), 1);
    for (uint32_t i = 0; i < 30; i += 2)
        settle_all(queue, take(queue, 0, i * 200, 200), 1);
    assert_null(queue_next(queue, NULL));
    assert_int_equal(queue->memory, 0);
}

static void dropping_the_oldest_keeps_the_newest_within_the_limit(void **state)
{
    struct queue *queue = *state;
    for (uint32_t i = 0; i < 40; i++) {
        assert_int_equal(queue_has_room(queue, CHUNK_RECORDS * RECORD), i < LIMIT / CHUNK);
        if (i >= LIMIT / CHUNK)
            settle_all(queue, queue_take(queue, queue_oldest(queue)->reader), 0);
        push(queue, i % READERS, i * CHUNK_RECORDS, CHUNK_RECORDS);
    }
    assert_int_equal(queue->memory, LIMIT);
    const struct run *run = NULL;
    for (uint32_t i = 40 - LIMIT / CHUNK; i < 40; i++)
        assert_run(run = queue_next(queue, run), i * CHUNK_RECORDS, CHUNK_RECORDS);
    assert_null(queue_next(queue, run));
}

static void a_full_queue_has_room_for_what_fits_its_newest_chunk(void **state)
{
    struct queue *queue = *state;
    for (uint32_t i = 0; i < LIMIT / CHUNK; i++)
        push(queue, 0, 0, 600);
    assert_int_equal(queue->memory, LIMIT);
    assert_true(queue_has_room(queue, 100 * RECORD));
    assert_false(queue_has_room(queue, 600 * RECORD));
}

static void a_push_larger_than_a_chunk_stays_in_one_run(void **state)
{
    struct queue *queue = *state;
    push(queue, 0, 0, 5000);
    assert_int_equal(queue->memory, sizeof(struct run) + 5000 * RECORD);
    settle_all(queue, take(queue, 0, 0, 5000), 1);
    assert_int_equal(queue->memory, 0);
}

static void a_run_in_flight_is_never_the_oldest_to_drop(void **state)
{
    struct queue *queue = *state;
    push(queue, 1, 0, 1);
    push(queue, 0, 1, 1);
    assert_run(queue_oldest(queue), 0, 1);
    take(queue, 1, 0, 1);
    assert_run(queue_oldest(queue), 1, 1);
    take(queue, 0, 1, 1);
    assert_null(queue_oldest(queue));
}

static void readers_that_send_at_once_share_half_the_queue(void **state)
{
    struct queue *queue = *state;
    queue_configure(queue, LIMIT, READERS, 2, false);
    for (uint32_t i = 0; i < 12; i++)
        push(queue, i % 2, i, CHUNK_RECORDS);
    struct run *first = queue_take(queue, 0);
    size_t taken = 1;
    for (; queue_may_send(queue, 0); taken++)
        queue_take(queue, 0);
    assert_int_equal(taken * CHUNK, LIMIT / 4);
    assert_true(queue_may_send(queue, 1));
    settle_all(queue, first, 1);
    assert_true(queue_may_send(queue, 0));
}

static void a_rewind_brings_back_only_what_was_not_acknowledged(void **state)
{
    struct queue *queue = *state;
    push(queue, 0, 0, 10);
    push(queue, 1, 10, 10);
    queue_settle(queue, take(queue, 0, 0, 10), 4 * RECORD, 4, 100);
    const struct run *other = take(queue, 1, 10, 10);
    queue_rewind(queue, 0, MONO_NEVER, true);
    assert_int_equal(queue->waiting, 6 * RECORD);
    assert_int_equal(queue->readers[0].taken_memory, 0);
    assert_true(other->taken);
    const struct run *run = take(queue, 0, 4, 6);
    assert_true(run->taken_before);
    assert_int_equal(run_owed(run), 6);
}

static void a_run_that_was_never_written_is_not_a_resend(void **state)
{
    struct queue *queue = *state;
    push(queue, 0, 0, 10);
    take(queue, 0, 0, 10);
    queue_rewind(queue, 0, MONO_NEVER, false);
    assert_false(take(queue, 0, 0, 10)->taken_before);
}

static void reassigning_moves_waiting_runs_but_not_those_in_flight(void **state)
{
    struct queue *queue = *state;
    push(queue, 0, 0, 5);
    push(queue, 1, 5, 5);
    push(queue, 0, 10, 5);
    const struct run *in_flight = take(queue, 0, 0, 5);
    queue_reassign(queue, choose_reader_2);
    assert_int_equal(in_flight->reader, 0);
    assert_int_equal(queue->readers[0].waiting + queue->readers[1].waiting, 0);
    take(queue, 2, 5, 5);
    take(queue, 2, 10, 5);
}

static void a_replay_starts_at_its_time_and_owes_nothing(void **state)
{
    struct queue *queue = *state;
    enable_replay(queue);
    for (uint32_t i = 1; i <= 3; i++) {
        push(queue, 0, i * 10, 10);
        settle_all(queue, take(queue, 0, i * 10, 10), i * 100);
    }
    assert_null(queue_next(queue, NULL));
    queue_rewind(queue, 0, 200, true);
    assert_int_equal(queue->waiting, 20 * RECORD);
    assert_int_equal(run_owed(take(queue, 0, 20, 10)), 0);
    assert_true(take(queue, 0, 30, 10)->taken_before);
}

static void a_partly_acknowledged_run_is_replayed_whole_and_counted_once(void **state)
{
    struct queue *queue = *state;
    enable_replay(queue);
    push(queue, 0, 0, 10);
    queue_settle(queue, take(queue, 0, 0, 10), 4 * RECORD, 4, 100);
    queue_rewind(queue, 0, 100, true);
    struct run *run = take(queue, 0, 0, 10);
    assert_int_equal(run_fresh(run, 3), 0);
    queue_settle(queue, run, 3 * RECORD, 3, 200);
    assert_int_equal(run_fresh(run, 3), 2);
    assert_int_equal(run_owed(run), 6);
}

static void dropped_records_are_neither_retained_nor_replayed(void **state)
{
    struct queue *queue = *state;
    enable_replay(queue);
    push(queue, 0, 0, 10);
    settle_all(queue, take(queue, 0, 0, 10), 0);
    assert_int_equal(queue->memory, 0);
    push(queue, 0, 10, 10);
    settle_all(queue, take(queue, 0, 10, 10), 100);
    push(queue, 0, 20, 10);
    settle_all(queue, take(queue, 0, 20, 10), 0);
    queue_rewind(queue, 0, 0, true);
    take(queue, 0, 10, 10);
    assert_int_equal(queue->waiting, 0);
}

static void only_chunks_before_the_replay_window_are_forgotten(void **state)
{
    struct queue *queue = *state;
    enable_replay(queue);
    for (uint32_t i = 1; i <= 3; i++)
        push(queue, 0, i, CHUNK_RECORDS);
    settle_all(queue, queue_take(queue, 0), 100);
    settle_all(queue, queue_take(queue, 0), 200);
    assert_false(queue_forget(queue, 100));
    assert_true(queue_forget(queue, 200));
    assert_false(queue_forget(queue, 200));
    assert_true(queue_forget(queue, MONO_NEVER));
    assert_false(queue_forget(queue, MONO_NEVER));
    assert_int_equal(queue->memory, CHUNK);
    take(queue, 0, 3, CHUNK_RECORDS);
}

static void a_mark_is_passed_when_no_replay_can_reach_before_it(void **state)
{
    struct queue *queue = *state;
    enable_replay(queue);
    assert_true(queue_has_passed(queue, queue_mark(queue)));
    push(queue, 0, 0, CHUNK_RECORDS);
    uint64_t mark = queue_mark(queue);
    push(queue, 0, 0, CHUNK_RECORDS);
    assert_false(queue_has_passed(queue, mark));
    settle_all(queue, queue_take(queue, 0), 100);
    assert_false(queue_has_passed(queue, mark));
    assert_true(queue_forget(queue, MONO_NEVER));
    assert_true(queue_has_passed(queue, mark));
    assert_false(queue_has_passed(queue, queue_mark(queue)));
}

/* The model is a plain array with an entry for each push. It knows nothing of chunks and cursors. */
enum { MODEL_STEPS = 3000 };

struct model {
    struct model_run {
        uint32_t first, count; /* the unsettled records */
        size_t reader;
        struct run *taken; /* NULL unless it is in flight */
    } runs[MODEL_STEPS];
    size_t count;
    uint32_t next_record;
};

/* Returns the reader's oldest unsettled run that is in flight, or that waits. Returns NULL without one. */
static struct model_run *model_find(struct model *model, size_t reader, bool in_flight)
{
    for (struct model_run *run = model->runs; run < model->runs + model->count; run++)
        if (run->count && run->reader == reader && (run->taken != NULL) == in_flight)
            return run;
    return NULL;
}

/* Does one random thing to both the queue and the model. */
static void model_step(struct model *model, struct queue *queue, uint64_t *seed)
{
    size_t reader = random_below(seed, READERS);
    uint64_t action = random_below(seed, 100);
    struct model_run *run;
    if (action < 20) {
        uint32_t count = 1 + (uint32_t)random_below(seed, random_below(seed, 10) ? 200 : 2000);
        queue_end_run(queue);
        push(queue, reader, model->next_record, count);
        model->runs[model->count++] = (struct model_run){model->next_record, count, reader, NULL};
        model->next_record += count;
    } else if (action < 50 && (run = model_find(model, reader, false))) {
        run->taken = take(queue, reader, run->first, run->count);
    } else if (action < 95 && (run = model_find(model, reader, true))) {
        uint32_t count = random_below(seed, 3) ? run->count : 1 + (uint32_t)random_below(seed, run->count);
        queue_settle(queue, run->taken, count * RECORD, count, 1);
        run->first += count;
        run->count -= count;
    } else if (action >= 95 && action < 99) {
        queue_rewind(queue, reader, MONO_NEVER, true);
        while ((run = model_find(model, reader, true)))
            run->taken = NULL;
    } else if (action == 99) {
        queue_reassign(queue, choose_reader_2);
        for (run = model->runs; run < model->runs + model->count; run++)
            run->reader = run->taken ? run->reader : 2;
    }
}

static void assert_matches_model(struct queue *queue, const struct model *model)
{
    size_t waiting[READERS] = {0};
    const struct run *run = NULL, *oldest = NULL;
    for (const struct model_run *expected = model->runs; expected < model->runs + model->count; expected++) {
        if (!expected->count)
            continue;
        assert_non_null(run = queue_next(queue, run));
        assert_int_equal(load_u32(run_records(run).data), expected->first);
        assert_int_equal(run->count, expected->count);
        assert_int_equal(run->reader, expected->reader);
        waiting[expected->reader] += expected->taken ? 0 : expected->count * RECORD;
        oldest = oldest || expected->taken ? oldest : run;
    }
    assert_null(queue_next(queue, run));
    assert_ptr_equal(queue_oldest(queue), oldest);
    for (size_t i = 0; i < READERS; i++)
        assert_int_equal(queue->readers[i].waiting, waiting[i]);
    assert_int_equal(queue->memory == 0, run == NULL);
}

static void random_operations_match_a_plain_model(void **state)
{
    struct model *model = test_calloc(1, sizeof *model);
    uint64_t seed = 1;
    for (int step = 0; step < MODEL_STEPS; step++) {
        model_step(model, *state, &seed);
        assert_matches_model(*state, model);
    }
    test_free(model);
}

TEST_MAIN(QUEUE_TEST(pushes_join_the_open_run_until_it_is_ended_or_taken),
          QUEUE_TEST(each_reader_gets_only_its_own_runs_in_order),
          QUEUE_TEST(dropping_the_oldest_keeps_the_newest_within_the_limit),
          QUEUE_TEST(a_full_queue_has_room_for_what_fits_its_newest_chunk),
          QUEUE_TEST(a_push_larger_than_a_chunk_stays_in_one_run),
          QUEUE_TEST(a_run_in_flight_is_never_the_oldest_to_drop),
          QUEUE_TEST(readers_that_send_at_once_share_half_the_queue),
          QUEUE_TEST(a_rewind_brings_back_only_what_was_not_acknowledged),
          QUEUE_TEST(a_run_that_was_never_written_is_not_a_resend),
          QUEUE_TEST(reassigning_moves_waiting_runs_but_not_those_in_flight),
          QUEUE_TEST(a_replay_starts_at_its_time_and_owes_nothing),
          QUEUE_TEST(a_partly_acknowledged_run_is_replayed_whole_and_counted_once),
          QUEUE_TEST(dropped_records_are_neither_retained_nor_replayed),
          QUEUE_TEST(only_chunks_before_the_replay_window_are_forgotten),
          QUEUE_TEST(a_mark_is_passed_when_no_replay_can_reach_before_it),
          QUEUE_TEST(random_operations_match_a_plain_model))
