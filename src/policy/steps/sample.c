/* The `sample` step lets one flow in N pass, and multiplies the sampling rate by N. It chooses the flows by
 * counting them, or by a hash of their addresses, ports and protocol. */
#include "weir/base/table.h"
#include "weir/policy/route.h"

#include <assert.h>
#include <stdlib.h>

struct sampler {
    size_t to_skip; /* for `count`: how many flows are left out before the next one passes */
    uint64_t seed;  /* for `hash` */
};

static uint64_t sample_by_count(struct sampler *sampler, size_t one_in, uint64_t mask)
{
    uint64_t kept = 0;
    EACH_BIT (i, mask) {
        kept |= (uint64_t)(sampler->to_skip == 0) << i;
        sampler->to_skip = sampler->to_skip ? sampler->to_skip - 1 : one_in - 1;
    }
    return kept;
}

/* The indices of the fields for one end of a conversation. An index is -1 if the template lacks the field. */
struct end_fields {
    int v4, v6, port;
};

static uint64_t number_at(const struct batch *batch, size_t record, int index)
{
    return record_number(batch->layout, batch_record(batch, record), index);
}

/* The hash covers both address families, because a template may have both, with zeros in the unused one. */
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

/* The hashes of the two ends are added, so both directions of a conversation get the same choice, on every
 * instance of weir. A flow without addresses is hashed as a whole. */
static uint64_t sample_by_hash(size_t one_in, uint64_t seed, const struct batch *batch, uint64_t mask)
{
    enum { ICMP = 1, ICMPV6 = 58 };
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
        /* Exporters put the ICMP type and code into the ports, and these differ between the directions. */
        bool has_ports = number != ICMP && number != ICMPV6;
        uint8_t key[8];
        store_u64(key, hash_end(batch, i, source, has_ports) + hash_end(batch, i, destination, has_ports) +
                           number);
        struct bytes subject = has_ends ? (struct bytes){key, sizeof key} : batch_record(batch, i);
        kept |= (uint64_t)(hash_bytes(subject.data, subject.len, seed) % one_in == 0) << i;
    }
    return kept;
}

static uint64_t select_flows(const struct step *step, void *state, const struct batch *batch, uint64_t mask)
{
    struct sampler *sampler = state;
    assert(step->sample.one_in);
    return step->sample.method == SAMPLE_COUNT
               ? sample_by_count(sampler, step->sample.one_in, mask)
               : sample_by_hash(step->sample.one_in, sampler->seed, batch, mask);
}

/* The factor stops just above the highest valid rate, so it cannot overflow before the configuration refuses
 * it. */
static void change_rate(const struct step *step, struct rate_change *change)
{
    change->factor = size_min(change->factor * step->sample.one_in, (size_t)UINT32_MAX + 1);
    change->announced = true;
}

/* Each hash step of a route has its own seed. With equal seeds, a second step would keep every flow that the
 * first one kept. */
static void *new_state(const struct route *route, size_t index)
{
    struct sampler *sampler = calloc(1, sizeof *sampler);
    for (size_t i = 0; sampler && i < index; i++)
        sampler->seed += route->steps[i].ops == &step_sample && route->steps[i].sample.method == SAMPLE_HASH;
    return sampler;
}

/* The count goes on through a reload, unless `one_in` has changed. */
static void inherit_state(const struct step *step, void *state, const struct step *former,
                          const void *former_state)
{
    struct sampler *sampler = state;
    const struct sampler *former_sampler = former_state;
    if (step->sample.one_in == former->sample.one_in)
        sampler->to_skip = former_sampler->to_skip;
}

const struct step_ops step_sample = {
    .name = "sample",
    .select = select_flows,
    .change_rate = change_rate,
    .new_state = new_state,
    .free_state = free,
    .inherit_state = inherit_state,
};
