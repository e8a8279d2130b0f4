/* Reads a fuzzer's input as a script, and carries out its steps on an ingest.
 *
 * A step has one byte for its kind and one byte for its argument. The kinds RAW, FRAMED and ONE_SET are
 * messages, and continue with two bytes of length and the data. A RAW message is sent unchanged. A FRAMED
 * message gets the right length in its IPFIX header. ONE_SET gets a whole header. Without these repairs,
 * weir would reject most changed inputs at its first check of the lengths. */
#include "fuzz.h"

#include <stdlib.h>

enum { RAW, FRAMED, ONE_SET, KINDS = 8 };

/* Writes a message with one set. `body` is the ID of the set, followed by its content. Bit 2 of `argument`
 * chooses NetFlow v9 instead of IPFIX, and bit 3 is the domain ID. */
static void frame_set(struct buffer *out, uint8_t argument, struct bytes body)
{
    bool netflow9 = argument & 4;
    buffer_put_uint(out, 2, netflow9 ? VERSION_NETFLOW9 : VERSION_IPFIX);
    buffer_put_uint(out, netflow9 ? 6 : 2, 100000);
    buffer_put_uint(out, 4, 1700000000);
    buffer_put_uint(out, 8, argument >> 3 & 1);
    buffer_put(out, body.data, size_min(body.len, 2));
    buffer_put_uint(out, 2, body.len + 2);
    buffer_put(out, body.data + size_min(body.len, 2), body.len - size_min(body.len, 2));
}

bool script_next(struct cursor *script, struct script_step *step)
{
    struct alloc_failures failures = alloc_failures_set((struct alloc_failures){0});
    uint8_t kind = cursor_u8(script) % KINDS;
    step->kind = kind <= ONE_SET ? DO_MESSAGE : kind - ONE_SET;
    step->argument = cursor_u8(script);
    buffer_clear(&step->message);
    size_t length = kind <= ONE_SET ? cursor_u16(script) : 0;
    struct bytes data = cursor_take(script, size_min(length, script->rest.len));
    if (kind == ONE_SET)
        frame_set(&step->message, step->argument, data);
    else
        buffer_put(&step->message, data.data, data.len);
    if (kind != RAW && step->message.len >= 4 && load_u16(step->message.data) == VERSION_IPFIX)
        store_u16(step->message.data + 2, step->message.len);
    alloc_failures_set(failures);
    if (script->failed)
        buffer_free(&step->message);
    return !script->failed;
}

mono_ms step_duration(const struct script_step *step)
{
    return step->kind == DO_WAIT ? (mono_ms)step->argument * step->argument * step->argument : 0;
}

static struct message_meta message_meta_of(uint8_t argument)
{
    return (struct message_meta){argument >> 4 & 1, argument >> 6, argument & 1, !(argument & 32), false};
}

void exporters_act(struct exporters *exporters, const struct script_step *step, mono_ms now)
{
    size_t index = step->argument % COUNT_OF(exporters->sessions);
    struct session **session = &exporters->sessions[index];
    const struct peer peer = {
        {{.bytes = {192, 0, 2, (uint8_t)(index / 2)}, .len = index == 3 ? 16 : 4}, (uint16_t)index},
        {(const uint8_t *)"r1.example.net", index ? 0 : 15}};
    if (step->kind == DO_FAIL_ALLOCATIONS)
        alloc_failures_set(
            (struct alloc_failures){step->argument % 64, (size_t)1 << step->argument / 64 * 2});
    if (step->kind == DO_WAIT)
        ingest_tick(exporters->ingest, now);
    if (step->kind == DO_HANG_UP && *session) {
        session_close(*session, now);
        *session = NULL;
    }
    if (step->kind != DO_MESSAGE)
        return;
    uint8_t *copy = exact_copy(buffer_bytes(&step->message));
    struct bytes message = {copy, step->message.len};
    if (exporters->arrival == BY_TOPIC)
        ingest_broker_message(exporters->ingest,
                              index == 1 ? &(struct ip_address){0} : &peer.endpoint.address,
                              message_meta_of(step->argument), message, now);
    else if (exporters->arrival == BY_DATAGRAM)
        ingest_datagram(exporters->ingest, &peer.endpoint, message, now);
    else if (*session || (*session = session_open(exporters->ingest, &peer, now)))
        session_receive(*session, step->argument >> 6, message, now);
    free(copy);
}

struct ingest_settings small_ingest_settings(enum arrival arrival)
{
    return (struct ingest_settings){"listener",
                                    arrival == BY_CONNECTION,
                                    .from_broker = arrival == BY_TOPIC,
                                    .keeps_options = true,
                                    .remembers = arrival == BY_DATAGRAM,
                                    .template_lifetime = SECONDS(5400),
                                    .hold = SECONDS(1800),
                                    .sessions = 3,
                                    .sessions_per_source = 2,
                                    .templates = 24};
}

void expect_text(struct bytes text)
{
    for (size_t length; text.len; text = bytes_skip(text, length))
        EXPECT((length = utf8_length(text)) && text.data[0] >= ' ');
}

void check_json_lines(void *owner, struct in_template *in_template, const struct batch *batch, bool derived)
{
    (void)owner, (void)derived;
    struct buffer line = {0};
    const struct json_meta about = json_meta_of_received(in_template, NULL);
    for (size_t i = 0; i < batch->count; i++, buffer_clear(&line)) {
        json_put_line(&line, &about, batch->layout, batch_record(batch, i));
        expect_text((struct bytes){line.data, line.failed ? 0 : line.len - 1});
    }
    buffer_free(&line);
}
