#include "weir/policy/route_state.h"

#include "weir/base/table.h"

void route_state_init(struct route_state *route_state, const struct route *route, struct arena *arena)
{
    *route_state =
        (struct route_state){.route = route,
                             .steps = arena_alloc(arena, route->step_count, sizeof *route_state->steps),
                             .aggregates_at = route_aggregates_at(route),
                             .rate = route_rate_change(route, route->step_count)};
    for (size_t i = 0; i < route->step_count; i++) {
        const struct step *step = &route->steps[i];
        route_state->samples |= step->kind == STEP_SAMPLE;
        if (step->kind == STEP_ANONYMIZE &&
            !(route_state->steps[i].anonymizer = anonymizer_new(&step->anonymize)))
            out_of_memory();
    }
}

void route_state_free(struct route_state *route_state)
{
    for (size_t i = 0; i < route_state->route->step_count; i++)
        anonymizer_free(route_state->steps[i].anonymizer);
}

static uint64_t sample_by_count(struct step_state *state, size_t one_in, uint64_t mask)
{
    uint64_t kept = 0;
    EACH_BIT (i, mask) {
        kept |= (uint64_t)(state->to_skip == 0) << i;
        state->to_skip = state->to_skip ? state->to_skip - 1 : one_in - 1;
    }
    return kept;
}

/* The fields of one end of a conversation; -1 where the template lacks one. */
struct end_fields {
    int v4, v6, port;
};

static uint64_t number_at(const struct batch *batch, size_t record, int index)
{
    return record_number(batch->layout, batch_record(batch, record), index);
}

/* A template may have both families, with zeros in the one that does not apply. */
static uint64_t hash_end(const struct batch *batch, size_t record, struct end_fields end, bool has_ports)
{
    uint8_t key[16 + 4 + 2] = {0};
    struct bytes v6 = end.v6 < 0 ? (struct bytes){0}
                                 : record_field(batch->layout, batch_record(batch, record), (size_t)end.v6);
    if (v6.len == 16)
        memcpy(key, v6.data, 16);
    store_u32(key + 16, number_at(batch, record, end.v4));
    store_u16(key + 20, has_ports ? number_at(batch, record, end.port) : 0);
    return hash_bytes(key, sizeof key, 0);
}

/* The sum of the two ends is the same in both directions, and on every instance. */
static uint64_t sample_by_hash(size_t one_in, uint64_t seed, const struct batch *batch, uint64_t mask)
{
    enum {
        ICMP = 1,
        ICMPV6 = 58
    }; /* exporters put their type and code, which differ by direction, in the ports */
    const struct layout *layout = batch->layout;
    struct end_fields source = {layout_find(layout, IE_sourceIPv4Address),
                                layout_find(layout, IE_sourceIPv6Address),
                                layout_find(layout, IE_sourceTransportPort)};
    struct end_fields destination = {layout_find(layout, IE_destinationIPv4Address),
                                     layout_find(layout, IE_destinationIPv6Address),
                                     layout_find(layout, IE_destinationTransportPort)};
    int protocol = layout_find(layout, IE_protocolIdentifier);
    bool has_ends = source.v4 >= 0 || source.v6 >= 0 || destination.v4 >= 0 || destination.v6 >= 0;
    uint64_t kept = 0;
    EACH_BIT (i, mask) {
        uint64_t number = number_at(batch, i, protocol);
        bool has_ports = number != ICMP && number != ICMPV6;
        uint8_t key[8];
        store_u64(key, hash_end(batch, i, source, has_ports) + hash_end(batch, i, destination, has_ports) +
                           number);
        struct bytes subject = has_ends ? (struct bytes){key, sizeof key} : batch_record(batch, i);
        kept |= (uint64_t)(hash_bytes(subject.data, subject.len, seed) % one_in == 0) << i;
    }
    return kept;
}

uint64_t route_state_sample(struct route_state *route_state, const struct batch *batch, uint64_t mask)
{
    uint64_t seed = 0; /* a second hash step must not keep all that the first did */
    for (size_t i = 0; route_state->samples && mask && i < route_state->route->step_count; i++) {
        const struct step *step = &route_state->route->steps[i];
        if (step->kind == STEP_SAMPLE)
            mask = step->sample.method == SAMPLE_COUNT
                       ? sample_by_count(&route_state->steps[i], step->sample.one_in, mask)
                       : sample_by_hash(step->sample.one_in, seed++, batch, mask);
    }
    return mask;
}

void route_state_anonymize_origin(struct route_state *route_state, size_t end, struct ip_address *address,
                                  uint32_t *domain)
{
    for (size_t i = 0; i < end; i++) {
        struct anonymizer *anonymizer = route_state->steps[i].anonymizer;
        if (!anonymizer || !route_state->route->steps[i].anonymize.exporter)
            continue;
        uint8_t id[4];
        store_u32(id, *domain);
        anonymizer_apply_to_id(anonymizer, id, sizeof id);
        *domain = load_u32(id);
        if (address->len)
            anonymizer_apply(anonymizer, address->len == 4 ? TYPE_ipv4Address : TYPE_ipv6Address,
                             ip_bytes(address), address->bytes, address->len);
    }
}
