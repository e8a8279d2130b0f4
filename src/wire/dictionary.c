#include "weir/wire/dictionary.h"

#include "weir/base/arena.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

enum { FILE_MAX = 16 << 20, COLUMNS_MAX = 16, NAME_LEN_MAX = 80 };
enum column { COLUMN_PEN, COLUMN_ID, COLUMN_NAME, COLUMN_TYPE, COLUMN_COUNT };

struct definition *dictionary_add(struct dictionary *dictionary, element_id element, enum element_type type,
                                  struct bytes name)
{
    struct definition *definition = calloc(1, sizeof *definition + name.len + 1);
    if (!definition)
        return NULL;
    definition->element = element;
    definition->type = type;
    if (name.len)
        memcpy(definition->name, name.data, name.len);
    definition->next = dictionary->first;
    dictionary->first = definition;
    table_insert(&dictionary->by_element, &definition->entry, &definition->element, sizeof element);
    return definition;
}

struct definition *dictionary_find(const struct dictionary *dictionary, element_id element)
{
    return dictionary && dictionary->first
               ? TABLE_FIND(&dictionary->by_element, &element, struct definition, entry)
               : NULL;
}

void dictionary_free(struct dictionary *dictionary)
{
    for (struct definition *each = dictionary->first, *next; each; each = next) {
        next = each->next;
        free(each);
    }
    table_free(&dictionary->by_element);
    dictionary->first = NULL;
}

bool dictionary_name_is_valid(struct bytes name)
{
    for (size_t i = 0; i < name.len; i++)
        if (!isalnum(name.data[i]) && name.data[i] != '_' && name.data[i] != '-')
            return false;
    return name.len && name.len <= NAME_LEN_MAX && isalpha(name.data[0]);
}

static const struct definition *definition_of(struct vocabulary vocabulary, element_id element)
{
    const struct definition *site = dictionary_find(vocabulary.site, element);
    return site || element_type(element) != TYPE_unknown ? site : dictionary_find(vocabulary.learnt, element);
}

enum element_type vocabulary_type(struct vocabulary vocabulary, element_id element)
{
    const struct definition *definition = definition_of(vocabulary, element);
    return definition ? definition->type : element_type(element);
}

const char *vocabulary_private_name(struct vocabulary vocabulary, element_id element)
{
    const struct definition *definition = definition_of(vocabulary, element);
    return definition && definition->name[0] ? definition->name : element_vendor_name(element);
}

struct label vocabulary_label(struct vocabulary vocabulary, element_id element)
{
    const struct definition *definition = definition_of(vocabulary, element);
    if (!definition || !definition->name[0])
        return element_label(element);
    struct label label;
    snprintf(label.text, sizeof label.text, "%s", definition->name);
    return label;
}

struct sheet {
    bool (*is_reserved)(const char *name);
    size_t columns[COLUMN_COUNT];
    bool started; /* a header or a row has been seen, so no title can follow */
};

/* No name or type holds a separator, so quotes are only trimmed. */
static size_t split_row(char *line, char *cells[COLUMNS_MAX])
{
    size_t count = 0, filled = 0;
    line[strcspn(line, "#")] = 0;
    while (line && count < COLUMNS_MAX) {
        char *cell = text_trim(strsep(&line, ",;\t"));
        cell += *cell == '"';
        cell[strcspn(cell, "\"")] = 0;
        cells[count++] = text_trim(cell);
        filled = *cell ? count : filled;
    }
    return filled;
}

static bool read_header(struct sheet *sheet, char *const *cells, size_t count)
{
    static const char *const names[] = {"pen", "id", "name", "type"};
    struct sheet found = {.is_reserved = sheet->is_reserved, .started = true};
    for (size_t column = 0; column < COLUMN_COUNT; column++) {
        size_t *at = &found.columns[column];
        while (*at < count && strcasecmp(cells[*at], names[column]) != 0)
            ++*at;
        if (*at == count)
            return false;
    }
    *sheet = found;
    return true;
}

static bool check_name(const struct dictionary *dictionary, const char *name, element_id element,
                       struct problem *problem)
{
    element_id others[ELEMENTS_PER_NAME];
    if (!dictionary_name_is_valid((struct bytes){(const uint8_t *)name, strlen(name)}))
        return FAIL(problem, "'%s' is not a name: a letter, then letters, digits, _ or -", name);
    if (element_find(name, others) && !element_pen(element_forward(others[0])))
        return FAIL(problem, "'%s' is the name of an IANA element", name);
    if (!element_pen(element_forward(element)) && element_type(element) != TYPE_unknown)
        return FAIL(problem, "that is IANA's element %s, which cannot be redefined",
                    element_label(element).text);
    if (dictionary_find(dictionary, element))
        return FAIL(problem, "%u/%u is defined twice", element_pen(element), element_number(element));
    return true;
}

/* Elements may share a name, as a field and its twin in NetFlow v9 do. */
static bool check_twins(const struct dictionary *dictionary, const char *name, enum element_type type,
                        struct problem *problem)
{
    size_t count = 0;
    for (const struct definition *each = dictionary->first; each; each = each->next) {
        if (strcasecmp(each->name, name) != 0)
            continue;
        if (each->type != type)
            return FAIL(problem, "'%s' is already the name of an element of another type", name);
        if (++count == ELEMENTS_PER_NAME)
            return FAIL(problem, "at most %d elements can share the name '%s'", ELEMENTS_PER_NAME, name);
    }
    return true;
}

static bool read_row(struct dictionary *dictionary, struct sheet *sheet, char *line, struct problem *problem)
{
    char *cells[COLUMNS_MAX];
    const char *values[COLUMN_COUNT];
    size_t count = split_row(line, cells);
    if (!count || read_header(sheet, cells, count) ||
        (!sheet->started && count < COLUMN_COUNT && !isdigit(*cells[0])))
        return true;
    sheet->started = true;
    for (size_t column = 0; column < COLUMN_COUNT; column++)
        values[column] = sheet->columns[column] < count ? cells[sheet->columns[column]] : "";

    uint64_t pen, id;
    enum element_type type;
    if (!text_to_u64(values[COLUMN_PEN], &pen) || !text_to_u64(values[COLUMN_ID], &id) || pen > UINT32_MAX ||
        id > (pen ? 0x7fff : 0xffff))
        return FAIL(
            problem,
            "a row is pen, id, name, type, with an id up to 32767 (65535 for NetFlow v9 under pen 0)");
    element_id element = element_numbered((uint32_t)pen, (uint16_t)id);
    const char *name = values[COLUMN_NAME];
    if (sheet->is_reserved(name))
        return FAIL(problem, "'%s' has a built-in meaning in policies; choose another name", name);
    if (!type_find(values[COLUMN_TYPE], &type, problem) || !check_name(dictionary, name, element, problem) ||
        !check_twins(dictionary, name, type, problem))
        return false;
    if (!dictionary_add(dictionary, element, type, (struct bytes){(const uint8_t *)name, strlen(name)}))
        out_of_memory();
    return true;
}

bool dictionary_load(struct dictionary *dictionary, const char *path, bool (*is_reserved)(const char *name),
                     struct problem *problem)
{
    struct buffer text = {0};
    struct sheet sheet = {is_reserved, {COLUMN_PEN, COLUMN_ID, COLUMN_NAME, COLUMN_TYPE}, false};
    bool ok = text_file_read(path, FILE_MAX, &text, problem);
    buffer_put_uint(&text, 1, 0);
    char *rest = text.failed ? NULL : (char *)text.data;
    for (size_t number = 1; ok && rest; number++)
        if (!(ok = read_row(dictionary, &sheet, strsep(&rest, "\n"), problem)))
            problem_prefix(problem, "%s:%zu: ", path, number);
    buffer_free(&text);
    return ok && (dictionary->first || FAIL(problem, "%s has no rows of pen, id, name, type", path));
}
