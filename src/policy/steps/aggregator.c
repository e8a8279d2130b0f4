/* Keeps one running sum for each key in a hash table, and turns the sums into records at a flush. */
#include "weir/policy/steps/aggregator.h"

#include "weir/wire/element/value.h"

#include <assert.h>
#include <stdlib.h>

static const element_id flag_fields[] = {IE_tcpControlBits, ELEMENT(PEN_REVERSE, IE_tcpControlBits)};
static const element_id prefix_lengths[][2] = {{IE_sourceIPv4Address, IE_sourceIPv4PrefixLength},
                                               {IE_destinationIPv4Address, IE_destinationIPv4PrefixLength},
                                               {IE_sourceIPv6Address, IE_sourceIPv6PrefixLength},
                                               {IE_destinationIPv6Address, IE_destinationIPv6PrefixLength}};

enum {
    COUNTERS = 32,
    FLAGS = COUNT_OF(flag_fields),
    FIELDS_MAX = 2 * AGGREGATE_KEYS_MAX + COUNTERS + FLAGS + 3,
};

/* The sums of all flows that have one key. */
struct group {
    struct table_entry entry;
    struct group *next;
    uint64_t sums[COUNTERS], flows, start, end;
    uint32_t has_sum; /* bit i is set if a flow had the counter of sums[i] */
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
    } counters[COUNTERS]; /* the counters seen in this interval, in the order of `sums` */
    size_t counter_count;
    struct buffer key, record;
};

/* The indices of the fields that the aggregator reads. An index is -1 if the layout lacks the field. */
struct field_indices {
    int keys[AGGREGATE_KEYS_MAX][ELEMENTS_PER_NAME];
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

static void find_indices(struct aggregator *aggregator, const struct layout *layout,
                         struct field_indices *indices)
{
    const struct aggregation *settings = aggregator->settings;
    for (size_t k = 0; k < settings->by.count; k++)
        for (size_t i = 0; i < settings->by.items[k].field.count; i++)
            indices->keys[k][i] = layout_find(layout, settings->by.items[k].field.elements[i]);
    for (size_t i = 0; i < COUNTERS; i++)
        indices->counters[i] = -1;
    for (int i = 0; i < (int)layout->count; i++) {
        element_id element = layout->fields[i].element;
        int slot = element_counts_traffic(element) ? counter_slot(aggregator, element) : -1;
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

/* Appends a value in a standard encoding, so that equal values make equal keys however an exporter reduced or
 * padded them. An address with a prefix is followed by its prefix length field. */
static void put_key_field(struct buffer *key, const struct aggregate_key *by, size_t which,
                          struct bytes value)
{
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

        struct bytes value = {0};
        size_t which = 0;
        for (size_t i = 0; i < by->field.count; i++) {
            struct bytes each =
                indices->keys[k][i] < 0
                    ? (struct bytes){0}
                    : record_field(batch->layout, batch_record(batch, index), (size_t)indices->keys[k][i]);
            if (each.data && (!value.data || (each.len == 16 && input->is_ipv6[index]))) {
                value = each;
                which = i;
            }
        }
        if (value.data)
            put_key_field(key, by, which, value);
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

static void add_record(struct aggregator *aggregator, struct group *group,
                       const struct field_indices *indices, const struct layout *layout, struct bytes record,
                       double rate, uint64_t flow_factor)
{
    for (size_t i = 0; i < aggregator->counter_count; i++) {
        if (indices->counters[i] < 0)
            continue;
        add_scaled(&group->sums[i], record_number(layout, record, indices->counters[i]), rate,
                   &aggregator->counters[i].carry);
        group->has_sum |= 1U << i;
    }
    uint64_t flows = indices->flows < 0 ? 1 : record_number(layout, record, indices->flows);
    add_scaled(&group->flows, size_max(flows, 1), (double)flow_factor, &(double){0});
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
    find_indices(aggregator, batch->layout, &indices);
    for (size_t i = 0; i < batch->count; i++) {
        make_key(aggregator, &indices, batch, i, input);
        struct group *group = get_group(aggregator);
        if (group)
            add_record(aggregator, group, &indices, batch->layout, batch_record(batch, i), input->rates[i],
                       input->flow_factor);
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
    /* The counters go in the order of their elements, so that the same counters always give one template. */
    for (uint32_t left = group->has_sum; left;) {
        size_t lowest = (size_t)__builtin_ctz(left);
        EACH_BIT (i, left)
            lowest = aggregator->counters[i].element < aggregator->counters[lowest].element ? i : lowest;
        put_number(&result, aggregator->counters[lowest].element, 8, group->sums[lowest]);
        left &= ~(1U << lowest);
    }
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
}

uint64_t aggregator_early_flushes(const struct aggregator *aggregator)
{
    return aggregator->early_flushes;
}
