/* Compares export times with the time of arrival, and moves the times in records by the difference. */
#include "ingest/context/clock.h"

#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "weir/wire/element/value.h"

#include <stdlib.h>

/* Export times have whole seconds, and messages take a moment to arrive. A smaller change is only noise. */
#define NOISE SECONDS(2)

/* A message that was delayed looks like one from a slow clock. So a skew that is lower by less than this
 * counts only after it has lasted this long. */
#define DELAY_MAX SECONDS(60)

static bool follows(struct clock_skew *skew, int64_t measured, mono_ms now)
{
    if (!skew->is_known || measured >= skew->ms + NOISE || measured <= skew->ms - DELAY_MAX)
        return true;
    if (measured > skew->ms - NOISE)
        skew->lower_since = 0;
    else if (!skew->lower_since)
        skew->lower_since = now;
    return skew->lower_since && now - skew->lower_since >= DELAY_MAX;
}

/* A clock that is months behind is more likely a capture that somebody replays, unless it was never set. */
static void log_skew(struct in_domain *domain, const struct header *header, int64_t skew_ms)
{
    enum { DAY = 86400, YEAR_2005 = 35 * 365 * DAY };
    bool is_replay = skew_ms < -SECONDS(90 * DAY) && header->export_ms / 1000 > YEAR_2005;
    domain_log(domain, is_replay ? LOG_KIND_REPLAY : LOG_KIND_CLOCK,
               "clock skew, its clock is %s %s ours; correct it, or set 'clock: receive' under 'exporters'",
               age_label(llabs(skew_ms)).text, skew_ms > 0 ? "ahead of" : "behind");
}

/* Most headers cut the time down to a second, so their difference is rounded up. A clock that differs from
 * ours only by noise is right, and its times must not move. */
static int64_t whole_seconds(int64_t measured, const struct header *header)
{
    if (llabs(measured) < NOISE)
        return 0;
    int64_t rounded = measured + (header->export_ms % 1000 ? 500 : 999);
    return rounded - (rounded % 1000 + 1000) % 1000;
}

/* A message from a topic may have waited there for hours, so its export time says nothing about a clock. */
int64_t clock_measure_skew(struct in_domain *domain, const struct header *header)
{
    const struct ingest *ingest = domain->session->ingest;
    struct clock_skew *skew = &domain->session->skew;
    if (!ingest->wall_offset_ms || ingest->settings->from_broker)
        return 0;
    int64_t measured = (int64_t)header->export_ms - (ingest->now + ingest->wall_offset_ms);
    if (skew->is_known && measured > skew->ms - NOISE && measured <= skew->ms) {
        skew->lower_since = 0;
        return skew->ms;
    }
    measured = whole_seconds(measured, header);
    if (!follows(skew, measured, ingest->now))
        return skew->ms;
    bool is_news = llabs(measured - skew->ms) >= CLOCK_SKEW_LARGE && llabs(measured) >= CLOCK_SKEW_LARGE;
    *skew = (struct clock_skew){.ms = measured, .is_known = true};
    if (is_news && !clock_shift(domain, &(struct header){.skew_ms = measured}))
        log_skew(domain, header, measured);
    return measured;
}

/* Microseconds and nanoseconds are NTP timestamps, whose first four bytes are the seconds and
 * may wrap. In the other types, a time that would fall before 1970 becomes 0, which means none. */
static void shift_time(enum element_type type, uint8_t *time, size_t length, int64_t shift_ms)
{
    if (length != type_info(type)->width || bytes_all_zero((struct bytes){time, length}))
        return;
    if (type != TYPE_dateTimeSeconds && type != TYPE_dateTimeMilliseconds) {
        store_u32(time, load_u32(time) + (uint64_t)(shift_ms / 1000));
        return;
    }
    int64_t shift = type == TYPE_dateTimeSeconds ? shift_ms / 1000 : shift_ms;
    uint64_t value = load_uint((struct bytes){time, length});
    store_uint(time, length, shift < 0 && value < (uint64_t)-shift ? 0 : value + (uint64_t)shift);
}

/* The state of one clock_shift_records. */
struct shifting {
    uint8_t *records; /* all values that the functions below get are inside these */
    struct layout_source lists;
    int64_t shift_ms;
};

static void shift_value(const struct shifting *shifting, const struct field *field, struct bytes value,
                        unsigned depth);

static void shift_record(const struct shifting *shifting, const struct layout *layout, struct cursor *record,
                         unsigned depth)
{
    for (const struct field *field = layout->fields; field < layout->fields + layout->count; field++)
        shift_value(shifting, field, field_take(field->length, record), depth);
}

static void shift_list(const struct shifting *shifting, enum element_type type, struct bytes value,
                       unsigned depth)
{
    struct list_reader reader = list_open(type, value);
    for (struct list_block block; list_next_block(&reader, &block);) {
        struct cursor items = cursor_over(block.items);
        struct bytes item;
        const struct layout *layout =
            type == TYPE_basicList ? NULL : shifting->lists.find(shifting->lists.owner, block.template_id);
        while (type == TYPE_basicList && list_next_value(&items, &block.element, &item))
            shift_value(shifting, &block.element, item, depth);
        while (layout && list_next_record(&items, layout, &item)) {
            struct cursor record = cursor_over(item);
            shift_record(shifting, layout, &record, depth);
        }
    }
}

static void shift_value(const struct shifting *shifting, const struct field *field, struct bytes value,
                        unsigned depth)
{
    enum value_class value_class = type_info(field->type)->value_class;
    if (value.len && value_class == VALUE_TIME)
        shift_time(field->type, shifting->records + (value.data - shifting->records), value.len,
                   shifting->shift_ms);
    else if (value_class == VALUE_LIST && depth < LIST_DEPTH_MAX)
        shift_list(shifting, field->type, value, depth + 1);
}

void clock_shift_records(const struct layout *layout, struct buffer *records, struct layout_source lists,
                         int64_t shift_ms)
{
    const struct shifting shifting = {records->data, lists, shift_ms};
    for (struct cursor cursor = cursor_over(buffer_bytes(records)); cursor.rest.len;)
        shift_record(&shifting, layout, &cursor, 0);
}
