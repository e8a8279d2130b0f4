#include "weir/wire/element/dictionary.h"

#include "weir/base/arena.h"
#include "weir/base/csv.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

enum { NAME_LEN_MAX = 80, TITLE_ROWS_MAX = 32 };
enum column { COLUMN_PEN, COLUMN_ID, COLUMN_NAME, COLUMN_TYPE, COLUMN_COUNT };

static const struct text_quota quota = {"dictionaries", {.bytes = 16 << 20, .lines = 100000}};

/* Elements may share a name, as a field and its twin in NetFlow v9 do. */
struct namesakes {
    struct table_entry entry;
    enum element_type type;
    size_t count;
    element_id elements[ELEMENTS_PER_NAME]; /* the latest first */
};

struct site_index {
    struct table by_name; /* in lower case */
    struct arena arena;
    struct text_amount read;
};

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
    if (dictionary->site) {
        table_free(&dictionary->site->by_name);
        arena_free(&dictionary->site->arena);
        free(dictionary->site);
    }
    *dictionary = (struct dictionary){0};
}

bool dictionary_name_is_valid(struct bytes name)
{
    for (size_t i = 0; i < name.len; i++)
        if (!isalnum(name.data[i]) && name.data[i] != '_' && name.data[i] != '-')
            return false;
    return name.len && name.len <= NAME_LEN_MAX && isalpha(name.data[0]);
}

static const struct definition *definition_of(struct element_names element_names, element_id element)
{
    const struct definition *site = dictionary_find(element_names.site, element);
    return site || element_type(element) != TYPE_unknown
               ? site
               : dictionary_find(element_names.exporter_types, element);
}

enum element_type element_names_type(struct element_names element_names, element_id element)
{
    const struct definition *definition = definition_of(element_names, element);
    return definition ? definition->type : element_type(element);
}

const char *element_names_private_name(struct element_names element_names, element_id element)
{
    const struct definition *definition = definition_of(element_names, element);
    return definition && definition->name[0] ? definition->name : element_vendor_name(element);
}

struct label element_names_label(struct element_names element_names, element_id element)
{
    const struct definition *definition = definition_of(element_names, element);
    return definition && definition->name[0] ? label_of(definition->name) : element_label(element);
}

static struct label folded(const char *name)
{
    struct label label = {""};
    for (size_t i = 0; name[i] && i < sizeof label.text - 1; i++)
        label.text[i] = (char)tolower((unsigned char)name[i]);
    return label;
}

static struct namesakes *find_namesakes(const struct site_index *site, const char *name)
{
    struct label key = folded(name);
    return table_find(&site->by_name, key.text, strlen(key.text), offsetof(struct namesakes, entry));
}

size_t dictionary_find_name(const struct dictionary *dictionary, const char *name,
                            element_id elements[ELEMENTS_PER_NAME])
{
    const struct namesakes *found =
        dictionary && dictionary->site ? find_namesakes(dictionary->site, name) : NULL;
    if (!found)
        return 0;
    memcpy(elements, found->elements, sizeof found->elements);
    return found->count;
}

static bool add_name(struct site_index *site, const char *name, element_id element, enum element_type type,
                     struct problem *problem)
{
    struct namesakes *namesakes = find_namesakes(site, name);
    if (!namesakes) {
        namesakes = arena_alloc(&site->arena, 1, sizeof *namesakes);
        namesakes->type = type;
        table_insert(&site->by_name, &namesakes->entry, arena_copy(&site->arena, folded(name).text),
                     strlen(name));
    }
    if (namesakes->type != type)
        return FAIL(problem, "'%s' is already the name of an element of another type", name);
    if (namesakes->count == ELEMENTS_PER_NAME)
        return FAIL(problem, "at most %d elements can share the name '%s'", ELEMENTS_PER_NAME, name);
    memmove(namesakes->elements + 1, namesakes->elements, namesakes->count++ * sizeof element);
    namesakes->elements[0] = element;
    return true;
}

struct sheet {
    struct csv csv;
    bool (*is_reserved)(const char *name);
    size_t columns[COLUMN_COUNT];
};

/* By its letters alone, so that "Element ID" is "elementId". */
static bool is_heading(const char *cell, enum column column)
{
    static const char *const headings[COLUMN_COUNT][4] = {
        {"pen", "enterprise", "enterpriseId", "enterpriseNumber"},
        {"id", "elementId"},
        {"name", "elementName"},
        {"type", "dataType", "abstractDataType"}};
    struct label letters = {""};
    for (char *to = letters.text; *cell; cell++)
        if (!strchr(" _-", *cell))
            *to++ = *cell;
    for (size_t i = 0; i < COUNT_OF(*headings) && headings[column][i]; i++)
        if (strcasecmp(letters.text, headings[column][i]) == 0)
            return true;
    return false;
}

static bool read_header(struct sheet *sheet, const struct csv_row *row)
{
    size_t columns[COLUMN_COUNT] = {0};
    for (enum column column = 0; column < COLUMN_COUNT; column++) {
        while (columns[column] < row->count && !is_heading(row->cells[columns[column]].text, column))
            columns[column]++;
        if (columns[column] == row->count)
            return false;
    }
    memcpy(sheet->columns, columns, sizeof columns);
    return true;
}

/* A column with gaps leaves some programs as 1.0, 2.0 and so on. */
static bool read_number(struct label cell, uint64_t *number)
{
    size_t whole = strcspn(cell.text, ".");
    if (strcmp(cell.text + whole, ".0") == 0)
        cell.text[whole] = 0;
    return text_to_u64(cell.text, number);
}

/* Passes over titles, up to the header or the first row, which also tells the separator. Without a header,
 * what looks like a mistyped row or an unknown header is no title. */
static bool find_table(struct sheet *sheet, struct problem *problem)
{
    struct csv_row row;
    size_t doubtful_line = 0;
    uint64_t number;
    for (size_t titles = 0; *sheet->csv.rest && titles <= TITLE_ROWS_MAX;) {
        bool blank = false, doubtful = false;
        for (const char *separator = ",;\t|"; *separator; separator++) {
            sheet->csv.separator = *separator;
            struct csv ahead = sheet->csv;
            if (!csv_read(&ahead, &row))
                continue;
            if (read_header(sheet, &row))
                return true;
            if (row.count > 1 && read_number(row.cells[0], &number) && read_number(row.cells[1], &number)) {
                sheet->csv.line = doubtful_line ? doubtful_line : sheet->csv.line;
                return !doubtful_line ||
                       FAIL(problem, "this is neither a row of pen, id, name, type nor a header with those "
                                     "words; if it is a title, start it with #");
            }
            blank |= !row.count;
            doubtful |=
                row.count >= COLUMN_COUNT || (row.count && isdigit((unsigned char)*row.cells[0].text));
        }
        doubtful_line = doubtful && !doubtful_line ? sheet->csv.line : doubtful_line;
        titles += !blank;
        sheet->csv.rest = strchrnul(sheet->csv.rest, '\n');
        sheet->csv.rest += *sheet->csv.rest == '\n';
        sheet->csv.line++;
    }
    sheet->csv.rest = "";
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

static bool read_element(const struct label *values, element_id *element, struct problem *problem)
{
    uint64_t pen, id;
    if (!read_number(values[COLUMN_PEN], &pen) || pen > UINT32_MAX)
        return FAIL(problem,
                    "the pen is a whole number in plain digits, not '%s'; a row is pen, id, name, type",
                    values[COLUMN_PEN].text);
    if (!read_number(values[COLUMN_ID], &id) || id > (pen ? 0x7fff : 0xffff))
        return FAIL(problem,
                    "the id is a whole number up to 32767 (65535 for NetFlow v9 under pen 0), not '%s'",
                    values[COLUMN_ID].text);
    *element = element_numbered((uint32_t)pen, (uint16_t)id);
    return true;
}

static bool read_row(struct dictionary *dictionary, struct sheet *sheet, struct problem *problem)
{
    struct csv_row row;
    if (!csv_read(&sheet->csv, &row))
        return FAIL(problem, "a quote in this row is never closed");
    if (!row.count || read_header(sheet, &row))
        return true;
    struct label values[COLUMN_COUNT];
    for (size_t column = 0; column < COLUMN_COUNT; column++)
        values[column] =
            sheet->columns[column] < row.count ? row.cells[sheet->columns[column]] : (struct label){""};

    element_id element;
    enum element_type type;
    const char *name = values[COLUMN_NAME].text;
    if (!read_element(values, &element, problem))
        return false;
    if (sheet->is_reserved(name))
        return FAIL(problem, "'%s' has a built-in meaning in policies; choose another name", name);
    if (!check_name(dictionary, name, element, problem) ||
        !type_find(values[COLUMN_TYPE].text, &type, problem) ||
        !add_name(dictionary->site, name, element, type, problem))
        return false;
    if (!dictionary_add(dictionary, element, type, bytes_of_text(name)))
        out_of_memory();
    return true;
}

static bool read_sheet(struct dictionary *dictionary, struct sheet *sheet, const char *path,
                       struct problem *problem)
{
    const struct definition *before = dictionary->first;
    bool ok = find_table(sheet, problem);
    size_t line = sheet->csv.line;
    while (ok && *sheet->csv.rest) {
        line = sheet->csv.line;
        ok = read_row(dictionary, sheet, problem);
    }
    if (!ok)
        problem_prefix(problem, "%s:%zu: ", path, line);
    return ok &&
           (dictionary->first != before || FAIL(problem, "%s has no rows of pen, id, name, type", path));
}

bool dictionary_load(struct dictionary *dictionary, const char *path, bool (*is_reserved)(const char *name),
                     struct problem *problem)
{
    if (!dictionary->site && !(dictionary->site = calloc(1, sizeof *dictionary->site)))
        out_of_memory();
    struct buffer text = {0};
    bool ok = text_file_read_within(path, &quota, &dictionary->site->read, &text, problem);
    struct sheet sheet = {{.rest = buffer_text(&text), .line = 1},
                          is_reserved,
                          {COLUMN_PEN, COLUMN_ID, COLUMN_NAME, COLUMN_TYPE}};
    ok = ok && read_sheet(dictionary, &sheet, path, problem);
    buffer_free(&text);
    return ok;
}
