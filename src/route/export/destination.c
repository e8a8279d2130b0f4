/* Copies finished records into an output's queue, and shows them to whoever watches the router. */
#include "route/export/destination.h"

#include "route/export/stated_rates.h"
#include "route/router_state.h"

const struct output_config *destination_output(const struct destination *destination)
{
    return &destination->router->config->outputs[destination->output];
}

void destination_show(const struct destination *destination, struct bytes records)
{
    const struct router_watcher *watcher = &destination->router->watcher;
    if (watcher->delivered)
        watcher->delivered(watcher->owner, destination, records);
}

static void push(const struct destination *destination, struct bytes records, size_t count)
{
    uint8_t *to = output_push(destination->out_template, records.len, count, *destination->router->now);
    if (!to)
        return;
    memcpy(to, records.data, records.len);
    destination_show(destination, (struct bytes){to, records.len});
    if (destination->rates_go_to)
        stated_rates_note(destination, records, false);
}

/* Queues each options record that differs from the last one on its subject. */
static void push_unless_sent(const struct destination *destination, struct bytes records)
{
    const struct layout *layout = out_template_layout(destination->out_template);
    for (struct bytes one; records.len; records = bytes_skip(records, one.len)) {
        one = (struct bytes){records.data, record_length(layout, records)};
        if (stated_rates_need_repeat(destination, one) ||
            !out_template_has_said(destination->out_template, one))
            push(destination, one, 1);
        else if (destination->rates_go_to)
            stated_rates_note(destination, one, true);
    }
}

void destination_push(const struct destination *destination, struct bytes records, size_t count)
{
    struct router *router = destination->router;
    if (destination->stamps) {
        struct batch batch;
        buffer_clear(&router->stamped);
        while (batch_take(&batch, destination->stamps->from, &records))
            transform_append(destination->stamps, &batch, batch_all(&batch), (void *)&destination->values,
                             &router->stamped);
        records = buffer_bytes(&router->stamped);
    }
    if (destination->stamps && router->stamped.failed)
        output_refuse(router->outputs[destination->output], out_template_domain(destination->out_template),
                      layout_kind(destination->stamps->to), DROP_NO_ROOM, count, router->now->mono);
    else if (router->resending_options)
        push_unless_sent(destination, records);
    else
        push(destination, records, count);
}

struct destination destination_for_own_options(const struct destination *about,
                                               struct out_template *out_template)
{
    struct destination destination = *about;
    destination.out_template = out_template;
    destination.stamps = NULL;
    destination.rates_go_to = NULL;
    return destination;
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
