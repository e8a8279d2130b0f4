/* The `sample` step lets one flow in N pass, and multiplies the sampling rate by N. It chooses the flows by
 * counting them, or by a hash of their addresses, ports and protocol. */
#include "weir/base/table.h"
#include "weir/policy/field/field_choice.h"
#include "weir/policy/route.h"

#include <assert.h>
#include <stdlib.h>

struct sampler {
    /* For `count`: how many flows of each group are left out before the next one passes. */
    uint32_t to_skip[UINT8_MAX + 1];
    /* For `hash`. */
    uint64_t seed;
    struct field_name ip, port;
};

static uint64_t sample_by_count(uint32_t *to_skip, size_t one_in, uint64_t mask)
{
    uint64_t kept = 0;
    EACH_BIT (i, mask) {
        kept |= (uint64_t)(*to_skip == 0) << i;
        *to_skip = *to_skip ? *to_skip - 1 : (uint32_t)(one_in - 1);
    }
    return kept;
}

/* The fields for one end of a conversation, and the flows of the batch that use each. */
struct end_fields {
    struct field_choice ip, port;
    uint64_t ip_users[ELEMENTS_PER_END], port_users[ELEMENTS_PER_END];
};

static void find_end(const struct sampler *sampler, const struct batch *batch, uint64_t mask, size_t end,
                     struct end_fields *fields)
{
    struct filler filler = batch_filler(batch);
    field_choice_bind(&fields->ip, &sampler->ip, end, batch->layout);
    field_choice_bind(&fields->port, &sampler->port, end, batch->layout);
    field_choice_run(&fields->ip, batch, filler, mask, fields->ip_users);
    field_choice_run(&fields->port, batch, filler, mask, fields->port_users);
}

static uint64_t number_at(const struct batch *batch, size_t record, int index)
{
    return record_number(batch->layout, batch_record(batch, record), index);
}

/* The hash has a place for each address family, because a tunnelled flow has both. */
static uint64_t hash_end(const struct batch *batch, size_t record, const struct end_fields *end,
                         bool has_ports)
{
    uint8_t key[16 + 4 + 2] = {0};
    /* The preferred candidate comes last, so it wins over a mapped address. */
    for (size_t i = end->ip.count; i--;) {
        if (!(end->ip_users[i] >> record & 1))
            continue;
        struct bytes address = address_unmapped(
            record_field(batch->layout, batch_record(batch, record), end->ip.candidates[i].field));
        if (address.len == 16)
            memcpy(key, address.data, 16);
        else
            store_u32(key + 16, load_uint(address));
    }
    for (size_t i = 0; has_ports && i < end->port.count; i++)
        if (end->port_users[i] >> record & 1)
            store_u16(key + 20, number_at(batch, record, (int)end->port.candidates[i].field));
    return hash_bytes(key, sizeof key, 0);
}

/* The hashes of the two ends are added, so both directions of a conversation get the same choice, on every
 * instance of weir. A flow without addresses is hashed as a whole. */
static uint64_t sample_by_hash(const struct sampler *sampler, size_t one_in, const struct batch *batch,
                               uint64_t mask)
{
    enum { ICMP = 1, ICMPV6 = 58 };
    struct end_fields source, destination;
    find_end(sampler, batch, mask, 0, &source);
    find_end(sampler, batch, mask, 1, &destination);
    int protocol = layout_find(batch->layout, IE_protocolIdentifier);
    bool has_ends = source.ip.count || destination.ip.count;
    uint64_t kept = 0;
    EACH_BIT (i, mask) {
        uint64_t number = number_at(batch, i, protocol);
        /* Exporters put the ICMP type and code into the ports, and these differ between the directions. */
        bool has_ports = number != ICMP && number != ICMPV6;
        uint8_t key[8];
        store_u64(key, hash_end(batch, i, &source, has_ports) + hash_end(batch, i, &destination, has_ports) +
                           number);
        struct bytes subject = has_ends ? (struct bytes){key, sizeof key} : batch_record(batch, i);
        kept |= (uint64_t)(hash_bytes(subject.data, subject.len, sampler->seed) % one_in == 0) << i;
    }
    return kept;
}

static uint64_t select_flows(const struct step *step, void *state, const struct batch *batch, uint64_t mask,
                             uint8_t group)
{
    struct sampler *sampler = state;
    assert(step->sample.one_in);
    return step->sample.method == SAMPLE_COUNT
               ? sample_by_count(&sampler->to_skip[group], step->sample.one_in, mask)
               : sample_by_hash(sampler, step->sample.one_in, batch, mask);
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
    if (!sampler)
        return NULL;
    sampler->ip = field_name_of_alias("ip");
    sampler->port = field_name_of_alias("port");
    for (size_t i = 0; i < index; i++)
        sampler->seed += route->steps[i].ops == &step_sample && route->steps[i].sample.method == SAMPLE_HASH;
    return sampler;
}

/* The count goes on through a reload, unless `one_in` has changed. */
static void inherit_state(const struct step *step, void *state, const struct step *former, void *former_state)
{
    struct sampler *sampler = state;
    const struct sampler *former_sampler = former_state;
    if (step->sample.one_in == former->sample.one_in)
        memcpy(sampler->to_skip, former_sampler->to_skip, sizeof sampler->to_skip);
}

const struct step_ops step_sample = {
    .name = "sample",
    .select = select_flows,
    .change_rate = change_rate,
    .new_state = new_state,
    .free_state = free,
    .inherit_state = inherit_state,
};
