/* Keeps one running sum for each key in a hash table, and turns the sums into records at a flush. */
#include "weir/policy/steps/aggregator.h"

#include "weir/policy/field/field_choice.h"
#include "weir/wire/element/value.h"

#include <assert.h>
#include <stdlib.h>

static const element_id flag_fields[] = {IE_tcpControlBits, ELEMENT(PEN_REVERSE, IE_tcpControlBits)};
static const element_id prefix_lengths[][2] = {{IE_sourceIPv4Address, IE_sourceIPv4PrefixLength},
                                               {IE_destinationIPv4Address, IE_destinationIPv4PrefixLength},
                                               {IE_sourceIPv6Address, IE_sourceIPv6PrefixLength},
                                               {IE_destinationIPv6Address, IE_destinationIPv6PrefixLength}};

/* Exporters give one amount of traffic in different counters, but a collector reads only one of them. So an
 * aggregate has each amount once: the sum of each flow's preferred counter, under the most preferred counter
 * that its flows have. A row is in the order of the alias. Its last counter tells what left the router, so a
 * flow that has it beside another one has a second amount in it. */
enum { SYNONYMS = 4 };
static const element_id amounts[][SYNONYMS] = {
    {IE_octetDeltaCount, IE_octetTotalCount, IE_initiatorOctets, IE_postOctetDeltaCount},
    {IE_packetDeltaCount, IE_packetTotalCount, IE_initiatorPackets, IE_postPacketDeltaCount},
    {ELEMENT(PEN_REVERSE, IE_octetDeltaCount), ELEMENT(PEN_REVERSE, IE_octetTotalCount), IE_responderOctets,
     ELEMENT(PEN_REVERSE, IE_postOctetDeltaCount)},
    {ELEMENT(PEN_REVERSE, IE_packetDeltaCount), ELEMENT(PEN_REVERSE, IE_packetTotalCount),
     IE_responderPackets, ELEMENT(PEN_REVERSE, IE_postPacketDeltaCount)},
};

enum {
    AMOUNTS = COUNT_OF(amounts),
    COUNTERS = 32,
    FLAGS = COUNT_OF(flag_fields),
    FIELDS_MAX = 2 * AGGREGATE_KEYS_MAX + AMOUNTS + COUNTERS + FLAGS + 3,
};

/* The sums of all flows that have one key. */
struct group {
    struct table_entry entry;
    struct group *next;
    uint64_t amounts[AMOUNTS], sums[COUNTERS], flows, start, end;
    uint8_t synonyms[AMOUNTS]; /* bit i is set if a flow had the amount in the counter i of its row */
    uint32_t has_sum;          /* bit i is set if a flow had the counter of sums[i] */
    uint16_t flags[FLAGS];
    bool has_flags[FLAGS];
    uint8_t key[];
};

struct aggregator {
    const struct aggregation *settings;
    struct aggregate_sink sink;
    struct table groups;
    struct group *first, **last;
    size_t memory;
    uint64_t early_flushes;
    struct counter {
        element_id element;
        double carry;     /* the rounding error so far, from rates that are not whole numbers */
    } counters[COUNTERS]; /* the other counters seen in this interval, in the order of `sums` */
    size_t counter_count;
    double amount_carries[AMOUNTS];
    struct buffer key, record;
};

/* The indices of the fields that the aggregator reads. An index is -1 if the layout lacks the field. */
struct field_indices {
    struct key_fields {
        struct field_choice choice;
        uint64_t users[ELEMENTS_PER_END]; /* no flow uses more than one candidate */
    } keys[AGGREGATE_KEYS_MAX];
    int amounts[AMOUNTS];
    uint8_t synonyms[AMOUNTS]; /* the place of each amount's field in its row */
    int counters[COUNTERS];
    int flags[FLAGS];
    int flows, start, end;
};

struct aggregator *aggregator_new(const struct aggregation *settings, struct aggregate_sink sink)
{
    assert(settings->by.count <= AGGREGATE_KEYS_MAX && sink.emit);
    struct aggregator *aggregator = malloc(sizeof *aggregator);
    if (aggregator)
        *aggregator = (struct aggregator){.settings = settings, .sink = sink, .last = &aggregator->first};
    return aggregator;
}

static void clear(struct aggregator *aggregator)
{
    for (struct group *group = aggregator->first, *next; group; group = next) {
        next = group->next;
        free(group);
    }
    table_free(&aggregator->groups);
    aggregator->first = NULL;
    aggregator->last = &aggregator->first;
    aggregator->memory = 0;
}

void aggregator_free(struct aggregator *aggregator)
{
    if (!aggregator)
        return;
    clear(aggregator);
    buffer_free(&aggregator->key);
    buffer_free(&aggregator->record);
    free(aggregator);
}

/* Returns the counter's index in `sums`, or -1 if this interval already has too many other counters. */
static int counter_slot(struct aggregator *aggregator, element_id element)
{
    size_t slot = 0;
    while (slot < aggregator->counter_count && aggregator->counters[slot].element != element)
        slot++;
    if (slot == COUNTERS)
        return -1;
    if (slot == aggregator->counter_count)
        aggregator->counters[aggregator->counter_count++] = (struct counter){.element = element};
    return (int)slot;
}

/* A tunnelled flow has an address of each family. Its key is the one by which its route has matched it, or
 * else the IPv6 address. */
static void choose_key_fields(const struct field_name *name, const struct batch *batch,
                              const struct aggregate_input *input, struct key_fields *key)
{
    field_choice_bind(&key->choice, name, 0, batch->layout);
    field_choice_run(&key->choice, batch, input->filler, batch_all(batch), key->users);
    uint64_t by_ipv4 = input->ipv4_ends[name->elements[0] == IE_destinationIPv4Address], served = 0;
    for (size_t i = 0; i < key->choice.count; i++) {
        key->users[i] &= ~served;
        if (key->choice.candidates[i].type == TYPE_ipv4Address)
            for (size_t later = i + 1; later < key->choice.count; later++)
                if (key->choice.candidates[later].type == TYPE_ipv6Address)
                    key->users[i] &= by_ipv4 | ~key->users[later];
        served |= key->users[i];
    }
}

static void find_amounts(const struct layout *layout, struct field_indices *indices)
{
    for (size_t i = 0; i < AMOUNTS; i++) {
        indices->amounts[i] = -1;
        for (uint8_t synonym = 0; synonym < SYNONYMS && indices->amounts[i] < 0; synonym++) {
            int field = layout_find(layout, amounts[i][synonym]);
            indices->amounts[i] = field >= 0 && layout->fields[field].length ? field : -1;
            indices->synonyms[i] = synonym;
        }
    }
}

/* Returns whether a counter gives one of the flow's amounts, or only gives one again. */
static bool is_amount(const struct field_indices *indices, element_id element)
{
    for (size_t i = 0; i < AMOUNTS; i++)
        for (size_t synonym = 0; synonym < SYNONYMS; synonym++)
            if (amounts[i][synonym] == element)
                return synonym < SYNONYMS - 1 || indices->synonyms[i] == synonym;
    return false;
}

static void find_indices(struct aggregator *aggregator, const struct batch *batch,
                         const struct aggregate_input *input, struct field_indices *indices)
{
    const struct aggregation *settings = aggregator->settings;
    const struct layout *layout = batch->layout;
    for (size_t k = 0; k < settings->by.count; k++)
        choose_key_fields(&settings->by.items[k].field, batch, input, &indices->keys[k]);
    find_amounts(layout, indices);
    for (size_t i = 0; i < COUNTERS; i++)
        indices->counters[i] = -1;
    for (int i = 0; i < (int)layout->count; i++) {
        element_id element = layout->fields[i].element;
        int slot = element_counts_traffic(element) && !is_amount(indices, element)
                       ? counter_slot(aggregator, element)
                       : -1;
        if (slot >= 0 && indices->counters[slot] < 0)
            indices->counters[slot] = i;
    }
    indices->flows = layout_find(layout, IE_deltaFlowCount);
    for (size_t i = 0; i < FLAGS; i++)
        indices->flags[i] = layout_find(layout, flag_fields[i]);
    indices->start = layout_find_flow_time(layout, false);
    indices->end = layout_find_flow_time(layout, true);
}

/* Appends the element, the field's length in a template, the value's size and the value. emit reads them
 * back, so a key alone is enough to make the key fields of its aggregate. */
static void put_key_value(struct buffer *key, element_id element, bool variable, struct bytes value)
{
    buffer_put_uint(key, 8, element);
    buffer_put_uint(key, 2, variable ? VARIABLE_LENGTH : value.len);
    buffer_put_uint(key, 2, value.len);
    buffer_put(key, value.data, value.len);
}

/* Returns the number of the standard element that an alias has for a value. The flows of exporters that use
 * different variants thus share their aggregates. A mapped address becomes the IPv4 address. */
static size_t standard_element(const struct field_name *name, size_t which, struct bytes *value)
{
    if (!name->variant_count)
        return which;
    if (name->types[0] != TYPE_ipv4Address)
        return 0;
    *value = address_unmapped(*value);
    return value->len == 16 || (value->len != 4 && name->types[which] == TYPE_ipv6Address);
}

/* Appends a value in a standard encoding, so that equal values make equal keys however an exporter reduced or
 * padded them. An address with a prefix is followed by its prefix length field. */
static void put_key_field(struct buffer *key, const struct aggregate_key *by, size_t which,
                          struct bytes value)
{
    which = standard_element(&by->field, which, &value);
    element_id element = by->field.elements[which];
    const struct type_info *type = type_info(by->field.types[which]);
    uint8_t bytes[16];
    uint64_t number;
    if (type->value_class == VALUE_UNSIGNED && type->width <= 8 && value_unsigned(value, &number)) {
        size_t width = type->width < 8 && number >> 8 * type->width ? 8 : type->width;
        store_uint(bytes, width, number);
        value = (struct bytes){bytes, width};
    }
    if (by->field.types[which] == TYPE_dateTimeMicroseconds &&
        value_time(TYPE_dateTimeMicroseconds, value, &number) && number) {
        store_u64(bytes, time_to_wire(TYPE_dateTimeMicroseconds, number));
        value.data = bytes;
    }
    bool masked = by->ipv6 != NO_PREFIX;
    if (masked && value.len != 4 && value.len != 16)
        return;
    uint8_t bits = value.len == 4 ? by->ipv4 : by->ipv6;
    if (masked) {
        ip_keep_prefix(memcpy(bytes, value.data, value.len), value.len, bits);
        value.data = bytes;
    }
    bool text = type->value_class == VALUE_STRING;
    put_key_value(key, element, text, text ? value_string(value) : value);
    for (size_t i = 0; masked && i < COUNT_OF(prefix_lengths); i++)
        if (prefix_lengths[i][0] == element)
            put_key_value(key, prefix_lengths[i][1], false, (struct bytes){&bits, 1});
}

/* Builds the key of one flow in `aggregator->key`. A field that the flow lacks is left out. */
static void make_key(struct aggregator *aggregator, const struct field_indices *indices,
                     const struct batch *batch, size_t index, const struct aggregate_input *input)
{
    struct buffer *key = &aggregator->key;
    buffer_clear(key);
    buffer_put_uint(key, 1, 0); /* this byte keeps a key from being empty */
    for (size_t k = 0; k < aggregator->settings->by.count; k++) {
        const struct aggregate_key *by = &aggregator->settings->by.items[k];
        uint8_t domain[4];
        store_u32(domain, input->domain);
        if (by->source == KEY_DOMAIN)
            put_key_value(key, IE_originalObservationDomainId, false, (struct bytes){domain, 4});
        if (by->source == KEY_EXPORTER && input->exporter.len)
            put_key_value(key, input->exporter.len == 4 ? IE_exporterIPv4Address : IE_exporterIPv6Address,
                          false, ip_bytes(&input->exporter));

        const struct field_choice *choice = &indices->keys[k].choice;
        for (size_t i = 0; i < choice->count; i++)
            if (indices->keys[k].users[i] >> index & 1)
                put_key_field(
                    key, by, choice->candidates[i].which,
                    record_field(batch->layout, batch_record(batch, index), choice->candidates[i].field));
    }
}

static void emit_all(struct aggregator *aggregator);

/* Finds or makes the group for the key in `aggregator->key`. Returns NULL without memory. */
static struct group *get_group(struct aggregator *aggregator)
{
    struct bytes key = buffer_bytes(&aggregator->key);
    if (aggregator->key.failed)
        return NULL;
    struct group *group = table_find(&aggregator->groups, key.data, key.len, offsetof(struct group, entry));
    if (group)
        return group;
    enum { OVERHEAD = 32 }; /* a group's share of the table's buckets, and the allocator's header */
    size_t cost = sizeof *group + key.len + OVERHEAD;
    if (aggregator->first && (aggregator->memory + cost > aggregator->settings->memory ||
                              !(group = calloc(1, sizeof *group + key.len)))) {
        aggregator->early_flushes++;
        emit_all(aggregator);
    }
    if (!group && !(group = calloc(1, sizeof *group + key.len)))
        return NULL;
    table_insert(&aggregator->groups, &group->entry, memcpy(group->key, key.data, key.len), key.len);
    *aggregator->last = group;
    aggregator->last = &group->next;
    aggregator->memory += cost;
    return group;
}

/* Adds `value` times `rate` to the sum. The result is exact for a whole rate. A sum that would overflow stays
 * at UINT64_MAX. */
static void add_scaled(uint64_t *sum, uint64_t value, double rate, double *carry)
{
    uint64_t whole = (uint64_t)rate, scaled, fraction = 0;
    if (rate > (double)whole) {
        *carry += (rate - (double)whole) * (double)value;
        fraction = (uint64_t)(*carry + 0.5);
        *carry -= (double)fraction;
    }

    if (__builtin_mul_overflow(value, whole, &scaled) || __builtin_add_overflow(scaled, fraction, &scaled) ||
        __builtin_add_overflow(*sum, scaled, sum))
        *sum = UINT64_MAX;
}

/* Returns the time in the field at `index`, or 0 if there is none. */
static uint64_t milliseconds(const struct layout *layout, struct bytes record, int index)
{
    return index < 0
               ? 0
               : value_milliseconds(layout->fields[index].type, record_field(layout, record, (size_t)index));
}

/* Returns how many flows a record stands for. */
static uint64_t count_flows(const struct field_indices *indices, const struct batch *batch, size_t index,
                            const struct aggregate_input *input)
{
    if (indices->flows < 0)
        return !(input->continued >> index & 1);
    uint64_t stated = record_number(batch->layout, batch_record(batch, index), indices->flows);
    return stated || input->trusts_zero_flows ? stated : 1;
}

static void add_record(struct aggregator *aggregator, struct group *group,
                       const struct field_indices *indices, const struct batch *batch, size_t index,
                       const struct aggregate_input *input)
{
    const struct layout *layout = batch->layout;
    struct bytes record = batch_record(batch, index);
    double rate = input->rates[index];
    for (size_t i = 0; i < AMOUNTS; i++) {
        if (indices->amounts[i] < 0)
            continue;
        add_scaled(&group->amounts[i], record_number(layout, record, indices->amounts[i]), rate,
                   &aggregator->amount_carries[i]);
        group->synonyms[i] |= (uint8_t)(1U << indices->synonyms[i]);
    }
    for (size_t i = 0; i < aggregator->counter_count; i++) {
        if (indices->counters[i] < 0)
            continue;
        add_scaled(&group->sums[i], record_number(layout, record, indices->counters[i]), rate,
                   &aggregator->counters[i].carry);
        group->has_sum |= 1U << i;
    }
    add_scaled(&group->flows, count_flows(indices, batch, index, input), (double)input->flow_factor,
               &(double){0});
    for (size_t i = 0; i < FLAGS; i++) {
        group->has_flags[i] |= indices->flags[i] >= 0;
        if (indices->flags[i] >= 0)
            group->flags[i] |= (uint16_t)record_number(layout, record, indices->flags[i]);
    }

    uint64_t start = milliseconds(layout, record, indices->start),
             end = milliseconds(layout, record, indices->end);
    start = start ? start : end;
    if (start && (!group->start || start < group->start))
        group->start = start;
    group->end = size_max(group->end, end ? end : start);
}

size_t aggregator_add(struct aggregator *aggregator, const struct batch *batch,
                      const struct aggregate_input *input)
{
    struct field_indices indices;
    size_t failed = 0;
    find_indices(aggregator, batch, input, &indices);
    for (size_t i = 0; i < batch->count; i++) {
        make_key(aggregator, &indices, batch, i, input);
        struct group *group = get_group(aggregator);
        if (group)
            add_record(aggregator, group, &indices, batch, i, input);
        failed += !group;
    }
    return failed;
}

/* The fields and the record of the aggregate that is being emitted. */
struct result {
    struct field fields[FIELDS_MAX];
    size_t count;
    struct buffer *record;
};

/* Appends a field, unless the key already has a field with this element. */
static void put_number(struct result *result, element_id element, uint16_t length, uint64_t value)
{
    for (size_t i = 0; i < result->count; i++)
        if (result->fields[i].element == element)
            return;
    assert(result->count < FIELDS_MAX);
    result->fields[result->count++] = (struct field){.element = element, .length = length};
    buffer_put_uint(result->record, length, value);
}

/* The counters go in the order of their elements, so that the same counters always give one template. */
static void put_counters(const struct aggregator *aggregator, const struct group *group,
                         struct result *result)
{
    struct sum {
        element_id element;
        uint64_t value;
    } sums[AMOUNTS + COUNTERS];
    size_t count = 0;
    for (size_t i = 0; i < AMOUNTS; i++)
        if (group->synonyms[i])
            sums[count++] = (struct sum){amounts[i][__builtin_ctz(group->synonyms[i])], group->amounts[i]};
    EACH_BIT (i, group->has_sum)
        sums[count++] = (struct sum){aggregator->counters[i].element, group->sums[i]};
    while (count) {
        struct sum *lowest = sums;
        for (struct sum *sum = sums; sum < sums + count; sum++)
            lowest = sum->element < lowest->element ? sum : lowest;
        put_number(result, lowest->element, 8, lowest->value);
        *lowest = sums[--count];
    }
}

static void emit(struct aggregator *aggregator, const struct group *group)
{
    struct result result = {.record = &aggregator->record};
    buffer_clear(result.record);
    for (struct cursor key = cursor_over((struct bytes){group->key + 1, group->entry.key_len - 1});
         key.rest.len;) {
        assert(result.count < FIELDS_MAX);
        struct field *field = &result.fields[result.count++];
        field->element = load_uint(cursor_take(&key, 8));
        field->length = cursor_u16(&key);
        struct bytes value = cursor_take(&key, cursor_u16(&key));
        if (field->length == VARIABLE_LENGTH)
            field_put_variable(result.record, value);
        else
            buffer_put(result.record, value.data, value.len);
    }
    size_t key_count = result.count;
    put_counters(aggregator, group, &result);
    put_number(&result, IE_deltaFlowCount, 8, group->flows);
    for (size_t i = 0; i < FLAGS; i++)
        if (group->has_flags[i])
            put_number(&result, flag_fields[i], 2, group->flags[i]);
    if (group->start) {
        put_number(&result, IE_flowStartMilliseconds, 8, group->start);
        put_number(&result, IE_flowEndMilliseconds, 8, group->end);
    }
    struct bytes record = result.record->failed ? (struct bytes){0} : buffer_bytes(result.record);
    aggregator->sink.emit(aggregator->sink.owner, result.fields, result.count, key_count, record);
}

static void emit_all(struct aggregator *aggregator)
{
    for (const struct group *group = aggregator->first; group; group = group->next)
        emit(aggregator, group);
    clear(aggregator);
}

void aggregator_flush(struct aggregator *aggregator)
{
    emit_all(aggregator);
    aggregator->counter_count = 0;
    memset(aggregator->amount_carries, 0, sizeof aggregator->amount_carries);
}

uint64_t aggregator_early_flushes(const struct aggregator *aggregator)
{
    return aggregator->early_flushes;
}
