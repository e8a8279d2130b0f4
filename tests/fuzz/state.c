/* The fuzz target for the files under state_dir.
 *
 * An input has five parts, each after two bytes of length: the body of a file of templates, the body of a
 * file of numbers, the body of a checkpoint, a segment, and a script. The target gives each file a correct
 * checksum, as a forger would. Otherwise weir would reject almost every input before it parsed the body. */
#include "fuzz.h"

#include "egress/queue/spool.h"
#include "weir/base/files.h"

#include <stdlib.h>
#include <unistd.h>

static struct bytes take_part(struct cursor *input)
{
    size_t length = cursor_u16(input);
    return cursor_take(input, size_min(length, input->rest.len));
}

static struct buffer state_file(const char *title, struct bytes body)
{
    struct buffer file = {0};
    state_begin(&file, title);
    buffer_put(&file, body.data, body.len);
    state_end(&file);
    return file;
}

static void restore_templates(struct bytes body, struct bytes script)
{
    struct buffer file = state_file("weir templates 1", body);
    const struct ingest_settings settings = small_ingest_settings(false);
    struct exporters exporters = {
        .ingest = ingest_new(&settings, (struct ingest_sink){.records = check_json_lines})};
    struct script_step step = {0};
    mono_ms now = 1;
    if (ingest_restore(exporters.ingest, buffer_bytes(&file), 0, now))
        for (struct cursor steps = cursor_over(script); script_next(&steps, &step);)
            exporters_act(&exporters, &step, now += step_duration(&step));
    alloc_failures_set((struct alloc_failures){0});
    ingest_free(exporters.ingest);
    buffer_free(&file);
}

static void restore_numbers(struct bytes body)
{
    struct buffer file = state_file("weir numbers 1", body);
    struct registry *registry = registry_new(254, true);
    if (registry_restore(registry, buffer_bytes(&file)))
        EXPECT(registry_peek(registry, &(struct id_request){0}) <= 254);
    registry_free(registry);
    buffer_free(&file);
}

/* Writes the segment of the disk queue, with a correct checksum at the end of each message. */
static void write_segment(struct bytes content)
{
    uint8_t *copy = exact_copy(content);
    for (size_t at = 0, length;
         at + 4 <= content.len && (length = load_u16(copy + at + 2)) >= 24 && at + length <= content.len;
         at += length)
        store_u64(copy + at + length - 8, hash_bytes(copy + at, length - 8, 0));
    scratch_file("queue/0000000000000000-0000000000000000.ipfix", (struct bytes){copy, content.len});
    free(copy);
}

static void empty_folder(const char *folder)
{
    struct buffer list = {0}, path = {0};
    EXPECT(folder_make(folder, 0700) == 0 && folder_list(folder, &list) == 0);
    struct bytes names = buffer_bytes(&list);
    for (const char *name; (name = names_next(&names)); buffer_clear(&path)) {
        buffer_printf(&path, "%s/%s", folder, name);
        unlink(buffer_text(&path));
    }
    buffer_free(&list);
    buffer_free(&path);
}

static void drain_queue(struct bytes checkpoint, struct bytes segment)
{
    enum { ROUNDS = 6 };
    const struct scratch_path folder = scratch_path("queue");
    struct buffer file = state_file("weir checkpoint 1", checkpoint);
    empty_folder(folder.text);
    scratch_file("queue/checkpoint", buffer_bytes(&file));
    write_segment(segment);
    buffer_free(&file);

    struct disk *disk = disk_new();
    struct pipeline *pipeline = pipeline_new(pipeline_policies(), 0, BY_DATAGRAM);
    struct output *output = pipeline_output(pipeline, segment.len % pipeline_policies()->output_count);
    pipeline_relax_checks(pipeline);
    EXPECT(output_open_spool(output, &(struct spool_settings){folder.text, 1 << 20, 0, disk},
                             (struct instant){SECONDS(1000), 0}, &(struct problem){0}));
    for (int round = 0; round < ROUNDS; round++) {
        pipeline_wait(pipeline, 50);
        disk_wait(disk);
    }
    pipeline_free(pipeline);
    disk_free(disk);
}

void fuzz_state(struct bytes input)
{
    struct cursor parts = cursor_over(input);
    struct bytes templates = take_part(&parts), numbers = take_part(&parts), checkpoint = take_part(&parts),
                 segment = take_part(&parts);
    restore_templates(templates, take_part(&parts));
    restore_numbers(numbers);
    drain_queue(checkpoint, segment);
}
