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

/* A message from a topic may have waited there for hours, so its export time says nothing about a clock. */
int64_t clock_measure_skew(struct in_domain *domain, const struct header *header)
{
    const struct ingest *ingest = domain->session->ingest;
    struct clock_skew *skew = &domain->session->skew;
    if (!ingest->wall_offset_ms || ingest->settings->from_broker)
        return 0;
    /* The exporter cuts its time down to a second, so the difference is rounded up. */
    int64_t measured = (int64_t)header->export_ms - (ingest->now + ingest->wall_offset_ms);
    if (skew->is_known && measured > skew->ms - NOISE && measured <= skew->ms) {
        skew->lower_since = 0;
        return skew->ms;
    }
    measured = (measured + (measured > 0 ? 999 : 0)) / 1000 * 1000;
    measured = llabs(measured) < NOISE ? 0 : measured;
    if (!follows(skew, measured, ingest->now))
        return skew->ms;
    bool is_news = llabs(measured - skew->ms) >= DELAY_MAX && llabs(measured) >= DELAY_MAX;
    *skew = (struct clock_skew){.ms = measured, .is_known = true};
    if (is_news && !clock_shift(domain, &(struct header){.skew_ms = measured}))
        log_skew(domain, header, measured);
    return measured;
}

/* Microseconds and nanoseconds are NTP timestamps, whose first four bytes are the seconds. */
static void shift_time(enum element_type type, uint8_t *time, size_t length, int64_t shift_ms)
{
    if (length != type_info(type)->width || bytes_all_zero((struct bytes){time, length}))
        return;
    if (type == TYPE_dateTimeMilliseconds)
        store_u64(time, load_u64(time) + (uint64_t)shift_ms);
    else
        store_u32(time, load_u32(time) + (uint64_t)(shift_ms / 1000));
}

void clock_shift_records(const struct layout *layout, uint8_t *records, size_t size, int64_t shift_ms)
{
    for (struct cursor cursor = cursor_over((struct bytes){records, size}); cursor.rest.len;) {
        for (const struct field *field = layout->fields; field < layout->fields + layout->count; field++) {
            struct bytes value = field_take(field->length, &cursor);
            if (value.len && type_info(field->type)->value_class == VALUE_TIME)
                shift_time(field->type, records + (value.data - records), value.len, shift_ms);
        }
    }
}
