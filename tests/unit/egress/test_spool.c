/* Tests the disk queue: whole outages and restarts through the rig in a temporary folder, and then its ranges
 * and file formats by themselves. */
#include "rig.h"

#include "egress/queue/spool_format.h"
#include "weir/base/files.h"
#include "weir/base/text_file.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { QUOTA = 1 << 20, BATCH = 1000 };

/* A rig with one reliable collector and a disk queue. The folder outlives a restart of the rig. */
struct fixture {
    struct rig *rig;
    struct spool_settings settings;
    char folder[256];
};

struct path {
    char text[512];
};

static struct path path_of(const struct fixture *fixture, const char *name)
{
    struct path path;
    snprintf(path.text, sizeof path.text, "%s/%s", fixture->folder, name);
    return path;
}

static struct path first_segment(const struct fixture *fixture)
{
    return path_of(fixture, "0000000000000000-0000000000000000.ipfix");
}

static size_t count_files(const struct fixture *fixture)
{
    struct buffer list = {0};
    assert_int_equal(folder_list(fixture->folder, &list), 0);
    size_t count = 0;
    for (struct bytes names = buffer_bytes(&list); names_next(&names);)
        count++;
    buffer_free(&list);
    return count;
}

static struct buffer read_file(struct path path)
{
    struct buffer content = {0};
    assert_true(file_read(path.text, QUOTA, &content, &(struct problem){0}));
    return content;
}

static void start(struct fixture *fixture, bool reachable)
{
    void *state;
    rig_setup(&state);
    struct rig *rig = fixture->rig = state;
    rig->output_settings.queue_memory = 65536;
    rig->output_settings.retry_max = SECONDS(1);
    rig->links[0].reachable = reachable;
    rig_start(rig, 1, true);
    assert_true(output_open_spool(rig->output, &fixture->settings, rig->now, &(struct problem){0}));
}

/* Stops in order, and returns how many flows stay on disk. */
static uint64_t stop(struct fixture *fixture)
{
    struct rig *rig = fixture->rig;
    output_finish(rig->output, rig->now);
    struct output_counters *counters = &rig->output->counters;
    uint64_t kept = counters->queued[KIND_FLOW];

    /* rig_teardown expects each accepted flow to have arrived or been dropped. */
    counters->accepted[KIND_FLOW] -= kept;
    fixture->rig = NULL;
    rig_teardown(&(void *){rig});
    return kept;
}

static int fixture_setup(void **state)
{
    struct fixture *fixture = *state = calloc(1, sizeof *fixture);
    const char *parent = getenv("TMPDIR");
    snprintf(fixture->folder, sizeof fixture->folder, "%s/weir-spool-XXXXXX", parent ? parent : "/tmp");
    assert_non_null(mkdtemp(fixture->folder));
    fixture->settings =
        (struct spool_settings){.folder = fixture->folder, .quota = QUOTA, .disk = disk_new()};
    return 0;
}

static int fixture_teardown(void **state)
{
    struct fixture *fixture = *state;
    if (fixture->rig)
        stop(fixture);
    disk_free(fixture->settings.disk);
    struct buffer list = {0};
    assert_int_equal(folder_list(fixture->folder, &list), 0);
    struct bytes names = buffer_bytes(&list);
    for (const char *name; (name = names_next(&names));)
        unlink(path_of(fixture, name).text);
    buffer_free(&list);
    assert_int_equal(rmdir(fixture->folder), 0);
    free(fixture);
    return 0;
}

#define SPOOL_TEST(name) cmocka_unit_test_setup_teardown(name, fixture_setup, fixture_teardown)

/* Moves the clock in small steps. The disk finishes its jobs in each step, so its speed does not matter. */
static void pass_time(struct fixture *fixture, mono_ms duration)
{
    enum { STEP_MS = 10 };
    for (mono_ms passed = 0; passed < duration; passed += STEP_MS) {
        disk_wait(fixture->settings.disk);
        output_run(fixture->rig->output, fixture->rig->now);
        rig_wait(fixture->rig, STEP_MS);
    }
    disk_wait(fixture->settings.disk);
}

/* Sends flows that count up from `first`. `count` is a multiple of BATCH. */
static void send_flows(struct fixture *fixture, uint32_t first, uint32_t count)
{
    exporter_defines(fixture->rig, 256, "1/4");
    for (uint32_t sent = 0; sent < count; sent += BATCH) {
        exporter_counts(fixture->rig, 256, first + sent, BATCH);
        pass_time(fixture, 10);
    }
}

/* Leaves the flows from 0 up to `count` in the folder, as a stop during an outage does. */
static void leave_on_disk(struct fixture *fixture, uint32_t count)
{
    start(fixture, false);
    send_flows(fixture, 0, count);
    assert_int_equal(stop(fixture), count);
}

static const struct fake_link *restart_and_drain(struct fixture *fixture)
{
    start(fixture, true);
    pass_time(fixture, SECONDS(2));
    assert_false(output_holds_records(fixture->rig->output));
    return &fixture->rig->links[0];
}

static const struct fake_link *end_outage(struct fixture *fixture)
{
    fixture->rig->links[0].reachable = true;
    pass_time(fixture, SECONDS(3));
    return &fixture->rig->links[0];
}

static uint64_t dropped(const struct fixture *fixture, enum drop reason)
{
    return output_counters(fixture->rig->output)->dropped[reason][KIND_FLOW];
}

static void a_healthy_output_writes_no_file(void **state)
{
    struct fixture *fixture = *state;
    start(fixture, true);
    send_flows(fixture, 0, 50000);
    pass_time(fixture, 50);
    assert_counted(&fixture->rig->links[0], 0, 50000);
    assert_int_equal(count_files(fixture), 0);
}

static void records_outlast_an_outage_in_order_and_then_leave_the_disk(void **state)
{
    struct fixture *fixture = *state;
    start(fixture, false);
    send_flows(fixture, 0, 100000);
    pass_time(fixture, SECONDS(1));
    assert_in_range(output_usage(fixture->rig->output).disk, 400000, 420000);
    assert_in_range(output_usage(fixture->rig->output).memory, 0, 65536);
    assert_counted(end_outage(fixture), 0, 100000);
    assert_int_equal(stop(fixture), 0);
    assert_int_equal(count_files(fixture), 0);
}

static void a_mark_is_secured_on_disk_within_a_second_of_an_outage(void **state)
{
    struct fixture *fixture = *state;
    start(fixture, false);
    send_flows(fixture, 0, BATCH);
    struct output_mark mark = output_mark(fixture->rig->output, fixture->rig->now);
    assert_false(output_has_secured(fixture->rig->output, mark));
    pass_time(fixture, SECONDS(1));
    assert_true(output_has_secured(fixture->rig->output, mark));
    assert_int_equal(access(first_segment(fixture).text, R_OK), 0);
}

static void records_outlast_a_restart_and_precede_new_ones(void **state)
{
    struct fixture *fixture = *state;
    leave_on_disk(fixture, 50000);
    start(fixture, false);
    assert_int_equal(output_counters(fixture->rig->output)->queued[KIND_FLOW], 50000);
    send_flows(fixture, 50000, 5000);
    assert_counted(end_outage(fixture), 0, 55000);
}

static void a_restart_in_a_slow_drain_neither_repeats_nor_skips(void **state)
{
    struct fixture *fixture = *state;
    leave_on_disk(fixture, 100000);
    fixture->settings.drain_rate = 100000;
    start(fixture, true);
    pass_time(fixture, SECONDS(1));

    /* The rate allows 25000 flows a second, but whole messages of about 4000 flows are read. */
    uint32_t arrived = (uint32_t)fixture->rig->links[0].flows.len / 4;
    assert_in_range(arrived, 20000, 32000);
    assert_counted(&fixture->rig->links[0], 0, arrived);
    assert_int_equal(stop(fixture), 100000 - arrived);
    fixture->settings.drain_rate = 0;
    assert_counted(restart_and_drain(fixture), arrived, 100000 - arrived);
}

static void a_full_disk_queue_drops_and_counts_its_oldest_records(void **state)
{
    struct fixture *fixture = *state;
    fixture->settings.quota = QUOTA / 4;
    start(fixture, false);
    send_flows(fixture, 0, 100000);
    pass_time(fixture, SECONDS(1));
    assert_in_range(output_usage(fixture->rig->output).disk, QUOTA / 5, QUOTA / 4);
    uint32_t lost = (uint32_t)dropped(fixture, DROP_DISK_FULL);
    assert_in_range(lost, 34000, 42000);
    assert_counted(end_outage(fixture), lost, 100000 - lost);
}

static void a_damaged_byte_costs_one_message_and_is_counted(void **state)
{
    struct fixture *fixture = *state;
    leave_on_disk(fixture, 50000);
    struct buffer file = read_file(first_segment(fixture));
    file.data[file.len / 2] ^= 1;
    assert_int_equal(file_replace(first_segment(fixture).text, buffer_bytes(&file), false), 0);
    buffer_free(&file);

    const struct fake_link *link = restart_and_drain(fixture);
    size_t lost = dropped(fixture, DROP_DAMAGED), intact = 0;
    assert_in_range(lost, 1, 16384 / 4);
    assert_int_equal(link->flows.len / 4, 50000 - lost);
    while (intact < 50000 - lost && load_u32(link->flows.data + 4 * intact) == intact)
        intact++;
    assert_in_range(intact, 1, 16384);
    for (size_t i = intact; i < 50000 - lost; i++)
        assert_int_equal(load_u32(link->flows.data + 4 * i), i + lost);
}

static void a_segment_that_was_cut_short_is_sent_up_to_the_cut(void **state)
{
    struct fixture *fixture = *state;
    leave_on_disk(fixture, 7000);
    assert_int_equal(truncate(first_segment(fixture).text, 20000), 0);
    const struct fake_link *link = restart_and_drain(fixture);
    uint32_t lost = (uint32_t)dropped(fixture, DROP_DAMAGED);
    assert_in_range(lost, 2000, 3000);
    assert_counted(link, 0, 7000 - lost);
}

static void segments_are_enough_without_the_checkpoint(void **state)
{
    struct fixture *fixture = *state;
    leave_on_disk(fixture, 50000);
    assert_int_equal(unlink(path_of(fixture, "checkpoint").text), 0);
    assert_counted(restart_and_drain(fixture), 0, 50000);
}

/* Encodes the flows from 0 up to `count` as the disk queue does. The caller frees the writer's encoder. */
static struct spool_writer encode_flows(struct fixture *fixture, uint32_t count)
{
    start(fixture, true);
    struct out_domain *domain = out_domain_acquire(fixture->rig->output, &(struct origin){0});
    struct layout *layout = layout_from("1/4");
    struct out_template *out_template = out_template_acquire(domain, layout, 256, 0);
    struct buffer records = {0};
    for (uint32_t i = 0; i < count; i++)
        buffer_put_uint(&records, 4, i);
    struct spool_writer writer = {.epoch = 1};
    spool_write(&writer, out_template, buffer_bytes(&records));
    spool_write_end(&writer);
    buffer_free(&records);
    out_template_release(out_template);
    layout_unref(layout);
    out_domain_release(domain);
    return writer;
}

static void messages_read_back_with_their_records_and_positions(void **state)
{
    struct spool_writer writer = encode_flows(*state, 10000);
    struct bytes rest = buffer_bytes(&writer.encoder.bytes);
    size_t damaged = 0, next = 0, with_flows = 0;
    for (struct spool_message message; spool_read(&rest, true, &message, &damaged);) {
        assert_int_equal(message.start.of[KIND_FLOW], next);
        if (!message.count)
            continue;
        with_flows++;
        assert_int_equal(load_u16(message.sets.data), 256);
        assert_int_equal(message.sets.len, SET_HEADER_LEN + 4 * message.count);
        for (size_t i = 0; i < message.count; i++)
            assert_int_equal(load_u32(message.sets.data + SET_HEADER_LEN + 4 * i), next++);
    }
    assert_int_equal(next, 10000);
    assert_int_equal(with_flows, 3);
    assert_int_equal(damaged, 0);
    encoder_free(&writer.encoder);
}

static void a_part_of_a_message_is_damage_only_at_the_end_of_a_file(void **state)
{
    struct spool_writer writer = encode_flows(*state, 1);
    size_t length = load_u16(writer.encoder.bytes.data + 2);
    for (size_t cut = 1; cut < length; cut++) {
        struct bytes part = {writer.encoder.bytes.data, cut};
        struct spool_message message;
        size_t damaged = 0;
        assert_false(spool_read(&part, false, &message, &damaged));
        assert_int_equal(part.len, cut);
        assert_false(spool_read(&part, true, &message, &damaged));
        assert_int_equal(damaged, cut);
    }
    encoder_free(&writer.encoder);
}

static void a_checkpoint_reads_back_unless_a_byte_has_changed(void **state)
{
    struct fixture *fixture = *state;
    start(fixture, true);
    struct output *output = fixture->rig->output;
    struct checkpoint saved = {.cursor = {{5, 1}}, .written = {{1ULL << 40, 9}}}, loaded = {0};
    spool_ranges_add(&saved.settled[KIND_FLOW], (struct spool_range){10, 20});
    spool_ranges_add(&saved.settled[KIND_FLOW], (struct spool_range){30, 31});
    spool_ranges_add(&saved.settled[KIND_OPTIONS], (struct spool_range){2, 4});
    struct buffer file = {0};
    checkpoint_write(&file, output, &saved);
    for (size_t i = 0; i < file.len; i++) {
        file.data[i] ^= 1;
        assert_false(checkpoint_read(buffer_bytes(&file), output, &loaded));
        file.data[i] ^= 1;
    }
    assert_true(checkpoint_read(buffer_bytes(&file), output, &loaded));
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        assert_int_equal(loaded.cursor.of[kind], saved.cursor.of[kind]);
        assert_int_equal(loaded.written.of[kind], saved.written.of[kind]);
        assert_int_equal(loaded.settled[kind].len, saved.settled[kind].len);
        assert_memory_equal(loaded.settled[kind].data, saved.settled[kind].data, saved.settled[kind].len);
    }
    checkpoint_free(&saved);
    checkpoint_free(&loaded);
    buffer_free(&file);
}

/* The positions 0 to 15, where "#" stands for a covered one. */
static const char coverage[] = "..###.#..####...";

static void the_gaps_between_ranges_are_right_for_every_window(void **state)
{
    (void)state;
    static const struct spool_range covered[] = {{2, 5}, {6, 7}, {8, 8}, {9, 11}, {11, 13}};
    struct buffer ranges = {0};
    for (size_t i = 0; i < COUNT_OF(covered); i++)
        spool_ranges_add(&ranges, covered[i]);
    assert_int_equal(BUFFER_COUNT(&ranges, struct spool_range), 4);
    for (size_t from = 0; from < sizeof coverage; from++) {
        for (size_t to = from, uncovered = 0; to < sizeof coverage; uncovered += coverage[to++] == '.') {
            struct spool_range within = {from, to}, gap = spool_ranges_first_gap(&ranges, within);
            size_t gap_start = from + strspn(coverage + from, "#");
            assert_int_equal(gap.start, size_min(gap_start, to));
            assert_int_equal(gap.end, size_min(gap_start + strspn(coverage + gap_start, "."), to));
            assert_int_equal(spool_ranges_uncovered(&ranges, within), uncovered);
        }
    }
    buffer_free(&ranges);
}

TEST_MAIN(SPOOL_TEST(a_healthy_output_writes_no_file),
          SPOOL_TEST(records_outlast_an_outage_in_order_and_then_leave_the_disk),
          SPOOL_TEST(a_mark_is_secured_on_disk_within_a_second_of_an_outage),
          SPOOL_TEST(records_outlast_a_restart_and_precede_new_ones),
          SPOOL_TEST(a_restart_in_a_slow_drain_neither_repeats_nor_skips),
          SPOOL_TEST(a_full_disk_queue_drops_and_counts_its_oldest_records),
          SPOOL_TEST(a_damaged_byte_costs_one_message_and_is_counted),
          SPOOL_TEST(a_segment_that_was_cut_short_is_sent_up_to_the_cut),
          SPOOL_TEST(segments_are_enough_without_the_checkpoint),
          SPOOL_TEST(messages_read_back_with_their_records_and_positions),
          SPOOL_TEST(a_part_of_a_message_is_damage_only_at_the_end_of_a_file),
          SPOOL_TEST(a_checkpoint_reads_back_unless_a_byte_has_changed),
          TEST(the_gaps_between_ranges_are_right_for_every_window))
