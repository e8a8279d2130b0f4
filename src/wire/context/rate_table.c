/* Reads statements of sampling rates from options records, and stores them. */
#include "weir/wire/context/rate_table.h"

#include "weir/base/table.h"
#include "weir/wire/record/sampling.h"

#include <stdlib.h>

/* These elements are keys also outside the scope. NetFlow v9 exporters send whole tables of samplers or
 * interfaces under one system scope. */
static const element_id keys_anywhere[] = {IE_selectionSequenceId, IE_selectorId,         IE_samplerId,
                                           IE_templateId,          IE_ingressInterface,   IE_egressInterface,
                                           IE_exporterIPv4Address, IE_exporterIPv6Address};

static bool is_key_anywhere(element_id element)
{
    for (size_t i = 0; i < COUNT_OF(keys_anywhere); i++)
        if (element == keys_anywhere[i])
            return true;
    return false;
}

static bool describes_sequences(const struct layout *layout)
{
    return !layout->states_rate && layout_find(layout, IE_selectionSequenceId) >= 0 &&
           layout_find(layout, IE_selectorId) >= 0;
}

bool layout_has_rate_statements(const struct layout *layout)
{
    return layout_kind(layout) == KIND_OPTIONS && (layout->states_rate || describes_sequences(layout));
}

uint64_t rate_key_id(struct bytes value)
{
    return value.len <= 8          ? load_uint(value)
           : bytes_all_zero(value) ? 0
                                   : hash_bytes(value.data, value.len, 0);
}

static bool names_exporter(element_id element)
{
    return element == IE_exportingProcessId || element == IE_exporterIPv4Address ||
           element == IE_exporterIPv6Address;
}

/* A zero names no exporter. Routers send it where they have no value. */
static void add_key(struct rate_subject *subject, const struct layout *layout, struct bytes record, int index)
{
    struct rate_key key = {layout->fields[index].element,
                           rate_key_id(record_field(layout, record, (size_t)index))};
    size_t count = 0;
    while (count < RATE_KEYS_MAX && subject->keys[count].element)
        count++;
    if (count < RATE_KEYS_MAX && (key.id || !names_exporter(key.element)))
        subject->keys[count] = key;
}

static bool is_key_in_scope(const struct field *field)
{
    return field->element && field->element != IE_observationDomainId && !is_key_anywhere(field->element) &&
           !element_is_counter(field->element) && !element_states_rate(field->element) &&
           type_info(field->type)->value_class != VALUE_TIME;
}

static void read_selectors(struct rate_statement *statement, const struct layout *layout, struct bytes record)
{
    struct cursor cursor = cursor_over(record);
    for (size_t i = 0; i < layout->count && statement->selector_count < RATE_SELECTORS_MAX; i++) {
        struct bytes value = field_take(layout->fields[i].length, &cursor);
        if (layout->fields[i].element == IE_selectorId)
            statement->selectors[statement->selector_count++] = rate_key_id(value);
    }
}

bool rate_statement_read(struct rate_statement *statement, const struct layout *layout, struct bytes record,
                         uint32_t domain)
{
    bool is_sequence = describes_sequences(layout);
    int named_domain = layout_find(layout, IE_observationDomainId);
    *statement = (struct rate_statement){
        .subject = {.domain =
                        named_domain < 0 ? domain : (uint32_t)record_number(layout, record, named_domain),
                    .is_system = names_exporter(layout->fields[0].element)},
        .rate = is_sequence ? 0 : record_rate(layout, record),
        .stated_in = domain};
    if (is_sequence)
        read_selectors(statement, layout, record);
    for (size_t i = 0; i < COUNT_OF(keys_anywhere); i++) {
        int index = layout_find(layout, keys_anywhere[i]);
        if (index >= 0 && !(is_sequence && keys_anywhere[i] == IE_selectorId))
            add_key(&statement->subject, layout, record, index);
    }
    for (int i = 0; i < (int)layout->scope_count; i++)
        if (is_key_in_scope(&layout->fields[i]))
            add_key(&statement->subject, layout, record, i);
    return is_sequence || statement->rate > 0;
}

bool rate_statements_agree(const struct rate_statement *a, const struct rate_statement *b)
{
    return a->rate == b->rate && a->selector_count == b->selector_count &&
           memcmp(a->selectors, b->selectors, sizeof a->selectors) == 0;
}

void rate_statement_put(struct buffer *out, const struct rate_statement *statement)
{
    uint64_t rate;
    memcpy(&rate, &statement->rate, sizeof rate);
    buffer_put_uint(out, 4, statement->subject.domain);
    buffer_put_uint(out, 1, statement->subject.is_system);
    for (size_t k = 0; k < RATE_KEYS_MAX; k++) {
        buffer_put_uint(out, 8, statement->subject.keys[k].element);
        buffer_put_uint(out, 8, statement->subject.keys[k].id);
    }
    buffer_put_uint(out, 8, rate);
    buffer_put_uint(out, 1, statement->selector_count);
    for (size_t i = 0; i < statement->selector_count; i++)
        buffer_put_uint(out, 8, statement->selectors[i]);
}

bool rate_statement_take(struct rate_statement *statement, struct cursor *body)
{
    statement->subject.domain = cursor_u32(body);
    statement->subject.is_system = cursor_u8(body) != 0;
    for (size_t k = 0; k < RATE_KEYS_MAX; k++) {
        statement->subject.keys[k].element = cursor_u64(body);
        statement->subject.keys[k].id = cursor_u64(body);
    }
    uint64_t rate = cursor_u64(body);
    memcpy(&statement->rate, &rate, sizeof rate);
    statement->selector_count = (uint8_t)size_min(cursor_u8(body), RATE_SELECTORS_MAX);
    for (size_t i = 0; i < statement->selector_count; i++)
        statement->selectors[i] = cursor_u64(body);
    return !body->failed &&
           (statement->selector_count || (statement->rate >= 1 && statement->rate <= UINT32_MAX));
}

struct rate_statement *rate_table_find(const struct rate_table *table, const struct rate_subject *subject,
                                       const void *owner)
{
    struct rate_statement *latest = NULL;
    BUFFER_EACH (each, &table->statements, struct rate_statement)
        if (rate_subjects_equal(&each->subject, subject) && (!owner || each->owner == owner) &&
            (!latest || each->last_arrival > latest->last_arrival))
            latest = each;
    return latest;
}

/* Unusual scopes may take only half of the places, so that they cannot push out samplers and interfaces. */
static void note_key_elements(struct rate_table *table, const struct rate_subject *subject)
{
    _Static_assert(COUNT_OF(keys_anywhere) <= RATE_KEY_ELEMENTS_MAX / 2, "the usual keys must always fit");
    for (size_t k = 0; k < RATE_KEYS_MAX && subject->keys[k].element; k++) {
        element_id element = subject->keys[k].element;
        size_t at = 0, unusual = 0;
        for (; at < table->key_element_count && table->key_elements[at] != element; at++)
            unusual += !is_key_anywhere(table->key_elements[at]);
        if (at == table->key_element_count &&
            (is_key_anywhere(element) || unusual < RATE_KEY_ELEMENTS_MAX / 2))
            table->key_elements[table->key_element_count++] = element;
    }
}

bool rate_table_add(struct rate_table *table, const struct rate_statement *statement)
{
    if (!table->key_elements)
        table->key_elements = calloc(RATE_KEY_ELEMENTS_MAX, sizeof *table->key_elements);
    if (!table->key_elements || rate_table_count(table) == RATE_STATEMENTS_MAX)
        return false;
    buffer_put(&table->statements, statement, sizeof *statement);
    if (table->statements.failed)
        return table->statements.failed = false; /* the earlier statements are intact */
    note_key_elements(table, &statement->subject);
    table->changes++;
    return true;
}

size_t rate_table_remove_if(struct rate_table *table,
                            bool (*is_unwanted)(const struct rate_statement *statement, const void *argument),
                            const void *argument)
{
    struct rate_statement *statements = (struct rate_statement *)table->statements.data;
    size_t count = rate_table_count(table), kept = 0;
    for (size_t i = 0; i < count; i++)
        if (!is_unwanted(&statements[i], argument) && kept++ != i)
            statements[kept - 1] = statements[i];
    if (kept == count)
        return 0;
    table->statements.len = kept * sizeof *statements;
    table->changes++;
    return count - kept;
}

void rate_table_free(struct rate_table *table)
{
    buffer_free(&table->statements);
    free(table->key_elements);
    *table = (struct rate_table){.changes = table->changes + 1};
}
