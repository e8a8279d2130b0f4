/* Copies finished records into an output's queue, and shows them to whoever watches the router. */
#include "route/export/destination.h"

#include "route/router_state.h"

void destination_show(const struct destination *destination, struct bytes records)
{
    const struct router_watcher *watcher = &destination->router->watcher;
    if (watcher->delivered)
        watcher->delivered(watcher->owner, destination, records);
}

static void copy_stamped(const struct destination *destination, struct bytes records, uint8_t *to)
{
    struct batch batch;
    while (batch_take(&batch, destination->layout, &records)) {
        for (size_t i = 0; i < batch.count; i++) {
            struct bytes record = batch_record(&batch, i);
            to = mempcpy(mempcpy(to, record.data, record.len), destination->stamp->bytes,
                         destination->stamp->len);
        }
    }
}

static void push(const struct destination *destination, struct bytes records, size_t count)
{
    size_t size = records.len + (destination->stamp ? count * destination->stamp->len : 0);
    uint8_t *to = output_push(destination->out_template, size, count, *destination->router->now);
    if (!to)
        return;
    if (destination->stamp)
        copy_stamped(destination, records, to);
    else
        memcpy(to, records.data, size);
    destination_show(destination, (struct bytes){to, size});
}

/* Queues each options record that differs from the last one on its subject. */
static void push_unless_sent(const struct destination *destination, struct bytes records)
{
    struct buffer *whole = &destination->router->resent_record;
    const struct layout *layout =
        destination->stamp ? destination->layout : out_template_layout(destination->out_template);
    for (struct bytes one; records.len; records = bytes_skip(records, one.len)) {
        one = (struct bytes){records.data, record_length(layout, records)};
        buffer_clear(whole);
        buffer_put(whole, one.data, one.len);
        if (destination->stamp)
            buffer_put(whole, destination->stamp->bytes, destination->stamp->len);
        if (whole->failed || !out_template_has_said(destination->out_template, buffer_bytes(whole)))
            push(destination, one, 1);
    }
}

void destination_push(const struct destination *destination, struct bytes records, size_t count)
{
    if (destination->router->resending_options)
        push_unless_sent(destination, records);
    else
        push(destination, records, count);
}

void destination_fix_utf8(const struct destination *destination, const struct plan *plan, uint8_t *records,
                          size_t size, size_t in_lists)
{
    struct router *router = destination->router;
    size_t count = in_lists + (plan->string_count ? plan_fix_utf8(plan, records, size) : 0);
    if (!count || router->resending_options)
        return;
    router->routes[destination->route].fixed_strings += count;
    log_limited(&router->string_log, router->now->mono, LOG_LEVEL_WARN, "routing",
                "route %s, %s%s: a string is not UTF-8; its record goes on with '?' for each bad byte",
                router->config->routes[destination->route].name,
                destination->peer ? "exporter " : "aggregates",
                destination->peer ? endpoint_label(&destination->peer->endpoint).text : "");
}
