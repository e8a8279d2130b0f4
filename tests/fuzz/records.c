/* The fuzz targets for the data that exporters send: messages, lists, streams, PROXY headers and captures. */
#include "fuzz.h"

#include "weir/transport/net/proxy_header.h"
#include "weir/wire/capture/capture.h"
#include "weir/wire/protocol/framer.h"

#include <stdlib.h>

/* Checks that a new ingest can restore every file of templates that this ingest would save. */
static void restore_changes(struct ingest *ingest, const struct ingest_settings *settings, mono_ms now)
{
    struct ingest *later = ingest_new(settings, (struct ingest_sink){.records = check_json_lines});
    struct buffer file = {0};
    for (struct saved_state_change change; ingest_next_change(ingest, &change, &file); buffer_free(&file))
        EXPECT(change.gone || ingest_restore(later, buffer_bytes(&file), 0, now));
    ingest_free(later);
}

void fuzz_messages(struct bytes input)
{
    struct cursor script = cursor_over(input);
    enum arrival arrival = cursor_u8(&script) & 0x80 ? BY_CONNECTION : BY_DATAGRAM;
    const struct ingest_settings settings = small_ingest_settings(arrival);
    struct exporters exporters = {ingest_new(&settings, (struct ingest_sink){.records = check_json_lines}),
                                  .arrival = arrival};
    mono_ms now = 1;
    for (struct script_step step = {0}; script_next(&script, &step);)
        exporters_act(&exporters, &step, now += step_duration(&step));
    alloc_failures_set((struct alloc_failures){0});
    restore_changes(exporters.ingest, &settings, now);
    ingest_free(exporters.ingest);
}

void fuzz_pipeline(struct bytes input)
{
    struct cursor script = cursor_over(input);
    uint8_t selector = cursor_u8(&script);
    struct pipeline *pipeline =
        pipeline_new(pipeline_policies(), selector & 0x7f, selector & 0x80 ? BY_CONNECTION : BY_DATAGRAM);
    pipeline_run_script(pipeline, script.rest);
    pipeline_free(pipeline);
}

void fuzz_topic(struct bytes input)
{
    struct cursor script = cursor_over(input);
    uint8_t selector = cursor_u8(&script);
    struct pipeline *pipeline =
        pipeline_new(pipeline_topics(), selector & 0x7f, selector & 0x80 ? BY_TOPIC : BY_CONNECTION);
    pipeline_run_script(pipeline, script.rest);
    pipeline_free(pipeline);
}

/* Sends the input as the value of a list. The first byte chooses the listener, and the second the type of
 * list. The templates 256 to 258 each have one field, a list of one of the three types. The template 259 has
 * no list, and serves for the records inside lists. */
void fuzz_lists(struct bytes input)
{
    static const uint8_t templates[] = {2, 0, 0, 42, 0,   2,   1, 0, 0, 1, 1, 35, 255, 255, 1, 1,
                                        0, 1, 1, 36, 255, 255, 1, 2, 0, 1, 1, 37, 255, 255, 1, 3,
                                        0, 3, 0, 8,  0,   4,   0, 7, 0, 2, 0, 82, 255, 255};
    struct cursor value = cursor_over(input);
    struct buffer script = {0};
    buffer_put_uint(&script, 1, cursor_u8(&value));
    buffer_put(&script, templates, sizeof templates);
    uint8_t type = cursor_u8(&value) % 3;
    buffer_put_uint(&script, 4, 2U << 24 | (uint16_t)(value.rest.len + 5));
    buffer_put_uint(&script, 3, (256U + type) << 8 | 255);
    buffer_put_uint(&script, 2, value.rest.len);
    buffer_put(&script, value.rest.data, value.rest.len);
    fuzz_messages(buffer_bytes(&script));
    fuzz_pipeline(buffer_bytes(&script));
    buffer_free(&script);
}

static void note_message(void *log, struct bytes message)
{
    buffer_put_uint(log, 4, message.len);
    buffer_put(log, message.data, message.len);
}

/* Gives the stream to a framer in pieces of `piece` bytes. Returns the messages that the framer found, each
 * after its length, and then the reason for which it ended. The caller frees the buffer. */
static struct buffer frame(struct bytes stream, size_t piece, bool pauses)
{
    struct buffer log = {0};
    struct framer framer = {0};
    const struct message_sink sink = {.take = note_message, .owner = &log};
    enum reject reason = REJECT_NONE;
    for (size_t length; stream.len && !reason; stream = bytes_skip(stream, length)) {
        uint8_t *copy = exact_copy((struct bytes){stream.data, length = size_min(piece, stream.len)});
        reason = framer_push(&framer, (struct bytes){copy, length}, sink);
        free(copy);
        if (pauses)
            framer_flush(&framer, sink);
    }
    buffer_put_uint(&log, 1, reason ? reason : framer_finish(&framer, sink));
    framer_free(&framer);
    return log;
}

/* The framer must find the same messages in a stream, however the stream is cut into pieces. */
void fuzz_framing(struct bytes input)
{
    struct cursor stream = cursor_over(input);
    size_t piece = cursor_u8(&stream) + 1U;
    struct buffer whole = frame(stream.rest, SIZE_MAX, false), cut = frame(stream.rest, piece, false),
                  paused = frame(stream.rest, piece, true);
    EXPECT(whole.len == cut.len && memcmp(whole.data, cut.data, whole.len) == 0);
    for (struct message_iterator iterator = message_iterator_of(stream.rest); iterator.rest.len;)
        EXPECT(message_iterator_next(&iterator).len);
    buffer_free(&whole);
    buffer_free(&cut);
    buffer_free(&paused);
}

/* On a stream, weir keeps only the start of a PROXY header. That start must give the same result as the
 * whole header, which weir reads from a datagram. */
void fuzz_proxy(struct bytes input)
{
    size_t length = proxy_header_length(input);
    struct endpoint whole = {0}, start = {0};
    if (!length || length > input.len)
        return;
    bool ok = proxy_header_read((struct bytes){input.data, length}, &whole);
    EXPECT(ok == proxy_header_read((struct bytes){input.data, size_min(length, PROXY_USED_LEN)}, &start));
    EXPECT(memcmp(&whole, &start, sizeof whole) == 0 && (ok || !whole.address.len));
}

void fuzz_capture(struct bytes input)
{
    struct problem problem;
    const struct scratch_path path = scratch_file("capture", input);
    struct capture *capture = capture_open(path.text, &problem);
    if (!capture)
        return;
    for (struct captured next; capture_next(capture, &next, &problem) == CAPTURE_MESSAGE;) {
        EXPECT(next.message.len <= MESSAGE_MAX && capture_share_read(capture) <= 1 &&
               (!capture_is_one_session(capture) || next.message.len >= IPFIX_HEADER_LEN));
        free(exact_copy(next.message));
    }
    capture_log_skipped(capture);
    capture_close(capture);
}
