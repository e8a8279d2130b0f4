/* Stores and looks up element definitions, and loads them from CSV files as spreadsheets save them. */
#include "weir/wire/element/dictionary.h"

#include "weir/base/arena.h"
#include "weir/base/csv.h"
#include "weir/base/text_file.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

enum { NAME_LEN_MAX = 80, TITLE_ROWS_MAX = 32 };
enum column { COLUMN_PEN, COLUMN_ID, COLUMN_NAME, COLUMN_TYPE, COLUMN_COUNT };

static const struct text_quota quota = {"dictionaries", {.bytes = 16 << 20, .lines = 100000}};

/* The elements that have one name. There can be several, such as a vendor's IPFIX element and the NetFlow v9
 * field type with the same meaning. They must all have the same type. */
struct name_entry {
    struct table_entry entry;
    enum element_type type;
    size_t count;
    element_id elements[ELEMENTS_PER_NAME]; /* the one defined last comes first */
};

/* The part of a dictionary that exists only if it was loaded from files. */
struct site_index {
    struct table by_name; /* of struct name_entry, keyed by the name in lower case */
    struct arena arena;
    struct text_amount read; /* how much of the quota the files have used */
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

/* Returns the definition that applies, or NULL if the built-in tables decide. An exporter cannot redefine a
 * built-in element. */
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

static struct label lower_case(const char *name)
{
    struct label label = {""};
    for (size_t i = 0; name[i] && i < sizeof label.text - 1; i++)
        label.text[i] = (char)tolower((unsigned char)name[i]);
    return label;
}

static struct name_entry *find_name_entry(const struct site_index *site, const char *name)
{
    struct label key = lower_case(name);
    return table_find(&site->by_name, key.text, strlen(key.text), offsetof(struct name_entry, entry));
}

size_t dictionary_find_name(const struct dictionary *dictionary, const char *name,
                            element_id elements[ELEMENTS_PER_NAME])
{
    const struct name_entry *found =
        dictionary && dictionary->site ? find_name_entry(dictionary->site, name) : NULL;
    if (!found)
        return 0;
    memcpy(elements, found->elements, sizeof found->elements);
    return found->count;
}

static bool add_name(struct site_index *site, const char *name, element_id element, enum element_type type,
                     struct problem *problem)
{
    struct name_entry *name_entry = find_name_entry(site, name);
    if (!name_entry) {
        name_entry = arena_alloc(&site->arena, 1, sizeof *name_entry);
        name_entry->type = type;
        table_insert(&site->by_name, &name_entry->entry, arena_copy(&site->arena, lower_case(name).text),
                     strlen(name));
    }
    if (name_entry->type != type)
        return FAIL(problem, "'%s' is already the name of an element of another type", name);
    if (name_entry->count == ELEMENTS_PER_NAME)
        return FAIL(problem, "at most %d elements can share the name '%s'", ELEMENTS_PER_NAME, name);
    memmove(name_entry->elements + 1, name_entry->elements, name_entry->count++ * sizeof element);
    name_entry->elements[0] = element;
    return true;
}

/* The state of reading one CSV file. */
struct dictionary_file {
    struct csv csv;
    bool (*is_reserved)(const char *name);
    size_t columns[COLUMN_COUNT]; /* for each enum column, its position in a row */
};

/* Ignores letter case, spaces, _ and -, so that "Element ID" matches "elementId". */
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

/* If the row has a heading for every column, stores their positions and returns true. */
static bool read_header(struct dictionary_file *file, const struct csv_row *row)
{
    size_t columns[COLUMN_COUNT] = {0};
    for (enum column column = 0; column < COLUMN_COUNT; column++) {
        while (columns[column] < row->count && !is_heading(row->cells[columns[column]].text, column))
            columns[column]++;
        if (columns[column] == row->count)
            return false;
    }
    memcpy(file->columns, columns, sizeof columns);
    return true;
}

/* Accepts a final ".0", because some programs save a column that has empty cells as 1.0, 2.0 and so on. */
static bool read_number(struct label cell, uint64_t *number)
{
    size_t whole = strcspn(cell.text, ".");
    if (strcmp(cell.text + whole, ".0") == 0)
        cell.text[whole] = 0;
    return text_to_u64(cell.text, number);
}

/* Skips title lines up to the header or the first row of data, and finds the separator by trying each on that
 * line. If there is no header, an earlier line that looks like a mistyped row or an unknown header is an
 * error, because skipping it could lose a definition unnoticed. */
static bool find_table(struct dictionary_file *file, struct problem *problem)
{
    struct csv_row row;
    size_t suspect_line = 0;
    uint64_t number;
    for (size_t titles = 0; *file->csv.rest && titles <= TITLE_ROWS_MAX;) {
        bool blank = false, suspect = false;
        for (const char *separator = ",;\t|"; *separator; separator++) {
            file->csv.separator = *separator;
            struct csv ahead = file->csv;
            if (!csv_read(&ahead, &row))
                continue;
            if (read_header(file, &row))
                return true;
            if (row.count > 1 && read_number(row.cells[0], &number) && read_number(row.cells[1], &number)) {
                file->csv.line = suspect_line ? suspect_line : file->csv.line;
                return !suspect_line ||
                       FAIL(problem, "this is neither a row of pen, id, name, type nor a header with those "
                                     "words; if it is a title, start it with #");
            }
            blank |= !row.count;
            suspect |= row.count >= COLUMN_COUNT || (row.count && isdigit((unsigned char)*row.cells[0].text));
        }
        suspect_line = suspect && !suspect_line ? file->csv.line : suspect_line;
        titles += !blank;
        file->csv.rest = strchrnul(file->csv.rest, '\n');
        file->csv.rest += *file->csv.rest == '\n';
        file->csv.line++;
    }
    file->csv.rest = "";
    return true;
}

/* Checks that the name is valid and not IANA's, and that the element may still be defined. */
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

/* Adds the definition in the next row. Empty rows and headers define nothing, and a header may come again. */
static bool read_row(struct dictionary *dictionary, struct dictionary_file *file, struct problem *problem)
{
    struct csv_row row;
    if (!csv_read(&file->csv, &row))
        return FAIL(problem, "a quote in this row is never closed");
    if (!row.count || read_header(file, &row))
        return true;
    struct label values[COLUMN_COUNT];
    for (size_t column = 0; column < COLUMN_COUNT; column++)
        values[column] =
            file->columns[column] < row.count ? row.cells[file->columns[column]] : (struct label){""};

    element_id element;
    enum element_type type;
    const char *name = values[COLUMN_NAME].text;
    if (!read_element(values, &element, problem))
        return false;
    if (file->is_reserved(name))
        return FAIL(problem, "'%s' has a built-in meaning in policies; choose another name", name);
    if (!check_name(dictionary, name, element, problem) ||
        !type_find(values[COLUMN_TYPE].text, &type, problem) ||
        !add_name(dictionary->site, name, element, type, problem))
        return false;
    if (!dictionary_add(dictionary, element, type, bytes_of_text(name)))
        out_of_memory();
    return true;
}

static bool read_rows(struct dictionary *dictionary, struct dictionary_file *file, const char *path,
                      struct problem *problem)
{
    const struct definition *before = dictionary->first;
    bool ok = find_table(file, problem);
    size_t line = file->csv.line;
    while (ok && *file->csv.rest) {
        line = file->csv.line;
        ok = read_row(dictionary, file, problem);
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
    struct dictionary_file file = {{.rest = buffer_text(&text), .line = 1},
                                   is_reserved,
                                   {COLUMN_PEN, COLUMN_ID, COLUMN_NAME, COLUMN_TYPE}};
    ok = ok && read_rows(dictionary, &file, path, problem);
    buffer_free(&text);
    return ok;
}
