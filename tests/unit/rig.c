/* Implements the rig of the unit tests: the fake links, the clock and the scripted exporter. */
#include "rig.h"

#include "weir/wire/protocol/template_record.h"

#include <stdlib.h>

uint64_t random_below(uint64_t *seed, uint64_t limit)
{
    ++*seed;
    return hash_bytes(seed, sizeof *seed, 0) % limit;
}

struct layout *layout_from(const char *text)
{
    struct field fields[32];
    size_t count = 0, scope_count = 0;
    for (char *at = (char *)text; *at; at += strspn(at, "v ")) {
        if (*at == '|') {
            scope_count = count;
            at++;
            continue;
        }
        element_id element = strtoull(at, &at, 10);
        if (*at == ':')
            element = ELEMENT(element, strtoull(at + 1, &at, 10));
        uint16_t length = *++at == 'v' ? VARIABLE_LENGTH : (uint16_t)strtoul(at, &at, 10);
        fields[count++] = (struct field){.element = element, .length = length};
    }
    return layout_of(fields, count, scope_count);
}

void put_template(struct buffer *sets, uint16_t id, const struct layout *layout)
{
    size_t size = template_record_size(layout);
    buffer_put_uint(sets, 2, layout->scope_count ? SET_OPTIONS_TEMPLATES : SET_TEMPLATES);
    buffer_put_uint(sets, 2, SET_HEADER_LEN + size);
    template_record_write(buffer_extend(sets, size), id, layout);
}

void put_set(struct buffer *sets, uint16_t id, struct bytes body)
{
    buffer_put_uint(sets, 2, id);
    buffer_put_uint(sets, 2, SET_HEADER_LEN + body.len);
    buffer_put(sets, body.data, body.len);
}

void put_message(struct buffer *out, struct header header, struct bytes sets)
{
    buffer_put_uint(out, 2, header.version);
    buffer_put_uint(out, 2, IPFIX_HEADER_LEN + sets.len);
    buffer_put_uint(out, header.version == VERSION_NETFLOW9 ? 4 : 0, header.uptime);
    buffer_put_uint(out, 4, header.export_ms / 1000);
    buffer_put_uint(out, 4, header.sequence);
    buffer_put_uint(out, 4, header.domain);
    buffer_put(out, sets.data, sets.len);
}

/* Notes the flows that a fake collector has decoded, and the sampling rate that held for each. */
static void collect(void *owner, struct in_template *in_template, const struct batch *batch, bool derived)
{
    (void)derived;
    struct fake_link *fake = owner;
    if (layout_find(batch->layout, IE_samplingInterval) == 1 && batch->layout->min_length == 8)
        fake->rate = load_u32(batch->at[batch->count - 1] + 4);
    if (layout_kind(batch->layout) == KIND_OPTIONS)
        return;
    for (size_t i = 0; i < batch->count; i++)
        buffer_put_uint(&fake->rates, 4, fake->rate);
    buffer_put(&fake->flows, batch->at[0], (size_t)(batch->at[batch->count] - batch->at[0]));
    fake->last_template = in_template->id;
}

static void fake_open(struct link *link)
{
    struct fake_link *fake = (struct fake_link *)link;
    fake->opening = true;
    fake->attempts++;
    fake->last_attempt = fake->rig->now.mono;
    fake->acknowledged = 0;
}

static size_t fake_send(struct link *link, struct message_run messages)
{
    struct fake_link *fake = (struct fake_link *)link;
    assert_true(fake->open);
    for (size_t i = 0; i < messages.count && !fake->frozen; messages.data += messages.infos[i++].length) {
        session_receive(fake->session, 0, (struct bytes){messages.data, messages.infos[i].length},
                        fake->rig->now.mono);
        fake->acknowledged += messages.infos[i].length;
        fake->largest_message = size_max(fake->largest_message, messages.infos[i].length);
    }
    return messages.count;
}

static struct link_progress fake_progress(struct link *link)
{
    struct fake_link *fake = (struct fake_link *)link;
    return (struct link_progress){.acknowledged = fake->acknowledged, .answering = fake->answering};
}

static void fake_close(struct link *link, bool orderly)
{
    (void)orderly;
    struct fake_link *fake = (struct fake_link *)link;
    if (fake->open)
        session_close(fake->session, fake->rig->now.mono);
    fake->open = fake->opening = false;
}

int rig_setup(void **state)
{
    struct rig *rig = *state = calloc(1, sizeof *rig);
    rig->now = (struct instant){SECONDS(1000), SECONDS(1700000000)};
    rig->header = (struct header){.version = VERSION_IPFIX, .export_ms = 1700000000000};
    rig->listener = (struct ingest_settings){
        "listener", .template_lifetime = SECONDS(5400), SECONDS(1800), 100, 100, 4096};
    rig->collector =
        (struct ingest_settings){"collector", true, .template_lifetime = MONO_NEVER, 0, 100, 100, 65536};
    rig->output_settings = (struct output_settings){.name = "output",
                                                    .retry_first = SECONDS(1),
                                                    .retry_max = SECONDS(60),
                                                    .timeout = SECONDS(10),
                                                    .failback = SECONDS(30),
                                                    .queue_memory = 64 << 20,
                                                    .refresh_interval = SECONDS(60),
                                                    .refresh_messages = 1000};
    static size_t only_output;
    static struct output_config plain_output;
    rig->route.to = (struct index_list){&only_output, 1};
    rig->config = (struct config){.routes = &rig->route,
                                  .outputs = &plain_output,
                                  .route_count = 1,
                                  .listener_count = 1,
                                  .output_count = 1};
    static const struct link_ops ops = {fake_open, fake_send, fake_progress, fake_close, NULL};
    for (struct fake_link *fake = rig->links; fake < rig->links + COUNT_OF(rig->links); fake++) {
        *fake = (struct fake_link){.link = {.ops = &ops, .message_size = 1452, .message_limit = 65535},
                                   .rig = rig,
                                   .reachable = true};
        fake->collector =
            ingest_new(&rig->collector, (struct ingest_sink){.records = collect, .owner = fake});
    }
    return 0;
}

void rig_start(struct rig *rig, size_t collectors, bool reliable)
{
    const struct collector_settings settings[] = {
        {"primary", reliable, .link = &rig->links[0].link, .weight = 1},
        {"standby", reliable, .link = &rig->links[1].link, .weight = 1}};
    rig->links[0].link.refusal_wait = rig->links[1].link.refusal_wait = reliable ? 0 : 100;
    rig->registry = registry_new(UINT32_MAX, false);
    rig->output = output_new(&rig->output_settings, settings, collectors, rig->registry);
    rig->router = router_new(&rig->config, &rig->output, &rig->now);
    rig->ingest = ingest_new(&rig->listener, router_sink(rig->router, 0));
    rig_wait(rig, 0);
}

int rig_teardown(void **state)
{
    struct rig *rig = *state;
    ingest_free(rig->ingest);
    output_finish(rig->output, rig->now);
    const struct output_counters *counters = output_counters(rig->output);
    uint64_t accounted = 0;
    for (enum drop reason = 0; reason < DROP_COUNT; reason++)
        accounted += counters->dropped[reason][KIND_FLOW];
    for (struct fake_link *fake = rig->links; fake < rig->links + COUNT_OF(rig->links); fake++) {
        const struct ingest_counters *seen = ingest_counters(fake->collector);
        accounted += seen->records[KIND_FLOW];
        assert_true(bytes_all_zero((struct bytes){(const uint8_t *)seen->rejected, sizeof seen->rejected}));
        assert_true(bytes_all_zero((struct bytes){(const uint8_t *)seen->undecoded, sizeof seen->undecoded}));
        ingest_free(fake->collector);
        buffer_free(&fake->flows);
        buffer_free(&fake->rates);
    }
    assert_int_equal(accounted, counters->accepted[KIND_FLOW]);
    router_free(rig->router);
    output_free(rig->output);
    registry_free(rig->registry);
    free(rig);
    return 0;
}

void rig_break(struct rig *rig, size_t link)
{
    rig->links[link].link.broken = true;
    problem_set(&rig->links[link].link.why, "broken by the test");
    output_link_event(rig->output, &rig->links[link].link, LINK_BROKEN, rig->now);
}

/* Runs the output until nothing is due at the current time. Each attempt to open a link succeeds or fails
 * at once. */
static void run_until_quiet(struct rig *rig)
{
    for (int turns = 0; output_deadline(rig->output) <= rig->now.mono; turns++) {
        assert_true(turns < 1000);
        output_run(rig->output, rig->now);
        for (size_t i = 0; i < COUNT_OF(rig->links); i++) {
            struct fake_link *fake = &rig->links[i];
            if (fake->opening && fake->reachable) {
                fake->opening = false;
                fake->open = true;
                fake->session = session_open(fake->collector, &(struct peer){0}, rig->now.mono);
                output_link_event(rig->output, &fake->link, LINK_OPENED, rig->now);
            } else if (fake->opening) {
                rig_break(rig, i);
            }
        }
    }
}

void rig_wait(struct rig *rig, mono_ms duration)
{
    for (mono_ms end = rig->now.mono + duration;;) {
        run_until_quiet(rig);
        if (rig->now.mono == end)
            return;
        mono_ms next_tick = rig->now.mono / 500 * 500 + 500;
        rig->now.mono = mono_min(mono_min(end, next_tick), output_deadline(rig->output));
        if (rig->now.mono == next_tick) {
            ingest_tick(rig->ingest, rig->now.mono);
            output_tick(rig->output, rig->now);
        }
    }
}

void exporter_sends(struct rig *rig, struct bytes sets)
{
    struct buffer message = {0};
    put_message(&message, rig->header, sets);
    /* The copy has the exact size, so that a sanitizer catches a read past its end. */
    uint8_t *copy = memcpy(malloc(message.len), message.data, message.len);
    struct endpoint from = {{.bytes = {192, 0, 2, 1}, .len = 4}, 50000};
    ingest_datagram(rig->ingest, &from, (struct bytes){copy, message.len}, rig->now.mono);
    rig->header.sequence += rig->header.version == VERSION_NETFLOW9;
    free(copy);
    buffer_free(&message);
}

void exporter_defines(struct rig *rig, uint16_t id, const char *fields)
{
    struct buffer sets = {0};
    struct layout *layout = layout_from(fields);
    put_template(&sets, id, layout);
    if (rig->header.version == VERSION_NETFLOW9)
        store_u16(sets.data, 0);
    exporter_sends(rig, buffer_bytes(&sets));
    layout_unref(layout);
    buffer_free(&sets);
}

void exporter_counts(struct rig *rig, uint16_t id, uint32_t first, uint32_t count)
{
    struct buffer records = {0}, sets = {0};
    for (uint32_t i = 0; i < count; i++)
        buffer_put_uint(&records, 4, first + i);
    put_set(&sets, id, buffer_bytes(&records));
    exporter_sends(rig, buffer_bytes(&sets));
    buffer_free(&records);
    buffer_free(&sets);
}

void assert_counted(const struct fake_link *link, uint32_t first, uint32_t count)
{
    assert_int_equal(link->flows.len / 4, count);
    for (size_t i = 0; i < count; i++)
        assert_int_equal(load_u32(link->flows.data + 4 * i), first + i);
}

uint64_t undecoded(const struct rig *rig, enum undecoded reason)
{
    return ingest_counters(rig->ingest)->undecoded[reason];
}
