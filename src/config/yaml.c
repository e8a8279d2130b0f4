/* Builds the configuration tree from libyaml's events, and explains common mistakes in YAML files.
 *
 * An alias uses the same node as its anchor. Code that reads the tree still visits that node once for each
 * alias, so an alias counts against the size limits as if it were written out. */
#include "weir/config/node.h"

#include "weir/base/table.h"
#include "weir/base/text.h"
#include "weir/base/text_file.h"

#include <strings.h>
#include <yaml.h>

enum { FILE_MAX = 16 << 20, DEPTH_MAX = 32, VALUES_MAX = 250000, KEYS_MAX = 1024 };

/* Other maps are searched key by key, which is why they must stay small. This section is sorted instead. */
enum { EXPORTERS_MAX = 16384 };

/* The number of nodes, and the bytes in their scalars, with all aliases written out. */
struct expanded_size {
    size_t values, bytes;
};

struct anchor {
    struct table_entry entry;
    struct node *node; /* NULL until the end of the anchored value has been read */
    struct expanded_size size;
};

struct reader {
    yaml_parser_t parser;
    yaml_event_t event; /* the current event */
    const char *path;
    const char *text; /* the whole file */
    const char *at;   /* the character at `mark` */
    yaml_mark_t mark;
    struct table anchors;
    struct expanded_size size;
    bool in_exporters; /* the latest top-level key is `exporters` */
    struct arena *arena;
    struct problem *problem;
};

static struct place place_of(const struct reader *reader, yaml_mark_t mark)
{
    return (struct place){reader->path, mark.line + 1, mark.column + 1};
}

/* Moves `at` and `mark` past one UTF-8 character, because libyaml's columns count characters. */
static void next_character(struct reader *reader)
{
    reader->mark.line += *reader->at == '\n';
    reader->mark.column = *reader->at == '\n' ? 0 : reader->mark.column + 1;
    for (reader->at++; (*reader->at & 0xc0) == 0x80;)
        reader->at++;
}

static void rewind_text(struct reader *reader)
{
    reader->at = reader->text;
    reader->mark = (yaml_mark_t){0};
}

static bool is_before(yaml_mark_t a, yaml_mark_t b)
{
    return a.line < b.line || (a.line == b.line && a.column < b.column);
}

/* Converts a line and column to a pointer into the text. Events come in the order of the text, so all calls
 * together pass over it only once. */
static const char *text_at(struct reader *reader, yaml_mark_t mark)
{
    if (is_before(mark, reader->mark))
        rewind_text(reader);
    while (*reader->at && is_before(reader->mark, mark))
        next_character(reader);
    return reader->at;
}

/* Converts a pointer into the text to a line and column. It scans from the start, so it is only for
 * errors. */
static yaml_mark_t mark_at(struct reader *reader, const char *at)
{
    for (rewind_text(reader); *reader->at && reader->at < at;)
        next_character(reader);
    return reader->mark;
}

/* Returns how many bytes of spaces, tabs and no-break spaces the line starts with. */
static size_t indent_length(const char *line)
{
    const char *at = line;
    while (*at == ' ' || *at == '\t' || (at[0] == '\xc2' && at[1] == '\xa0'))
        at += *at == '\xc2' ? 2 : 1;
    return (size_t)(at - line);
}

/* Works around three habits of libyaml. It ends a line, and so a comment, at U+0085, U+2028 and U+2029, which
 * editors do not show, so these are refused. It needs quadratic time for %TAG lines, so they are refused too.
 * It rejects a tab even on a line that is blank or has only a comment, so the indent of such lines becomes
 * spaces. */
static bool prepare_text(struct reader *reader, char *text)
{
    static const char *const breaks[] = {"\xc2\x85", "\xe2\x80\xa8", "\xe2\x80\xa9"};
    for (size_t i = 0; i < COUNT_OF(breaks); i++) {
        const char *found = strstr(text, breaks[i]);
        if (found)
            return FAIL_AT(reader->problem, place_of(reader, mark_at(reader, found)),
                           "there is an invisible line separator here; delete it, or type a plain line end");
    }
    for (char *line = text; *line; line += *line == '\n') {
        if (*line == '%' && strncmp(line, "%TAG", 4) == 0)
            return FAIL_AT(reader->problem, place_of(reader, mark_at(reader, line)), "weir takes no %%TAG");
        char *first = line + indent_length(line);
        if (!*first || *first == '\n' || *first == '#')
            memset(line, ' ', (size_t)(first - line));
        for (line = first; *line && *line != '\n';)
            line++;
    }
    return true;
}

/* Returns a hint to add to libyaml's message, or "". The misspelt "hexdecimal" is libyaml's own. */
static const char *advice_on(const yaml_parser_t *parser)
{
    if (strstr(parser->problem, "escape") || strstr(parser->problem, "hexdecimal"))
        return "; between double quotes, \\ starts an escape, so use single ones";
    if (strstr(parser->problem, "mapping values"))
        return "; check the indent and the colon of the line above, and quote a value that holds ': '";
    if (parser->context && strstr(parser->context, "flow"))
        return "; inside [ ] or { }, a value with brackets or commas needs quotes";
    return "";
}

/* Turns libyaml's error into a message for the operator, and returns false. A reader error has a byte offset
 * instead of a mark, and a memory error has neither. */
static bool explain_syntax(struct reader *reader)
{
    const yaml_parser_t *parser = &reader->parser;
    if (parser->error == YAML_MEMORY_ERROR || !parser->problem)
        out_of_memory();
    if (parser->error == YAML_READER_ERROR)
        return FAIL_AT(reader->problem,
                       place_of(reader, mark_at(reader, reader->text + parser->problem_offset)),
                       "there is an invisible control character here, U+%04X; delete it",
                       (unsigned)parser->problem_value);
    struct place place = place_of(reader, parser->problem_mark);
    const char *line = text_at(reader, (yaml_mark_t){.line = parser->problem_mark.line});
    if (line[strspn(line, " -")] == '\t')
        return FAIL_AT(reader->problem, place, "a tab is used as indent; YAML needs spaces");
    if (indent_length(line) > strspn(line, " "))
        return FAIL_AT(reader->problem, place,
                       "a no-break space is used as indent, as web pages have; type plain ones");
    const char *at = text_at(reader, parser->problem_mark);
    if (strstr(parser->problem, "cannot start any token") && *at && strchr("`@%", *at))
        return FAIL_AT(reader->problem, place, "YAML text cannot start with %c; %s", *at,
                       strncmp(at, "```", 3) == 0 ? "delete this Markdown fence" : "put the value in quotes");
    if (!parser->context)
        return FAIL_AT(reader->problem, place, "%s%s", parser->problem, advice_on(parser));
    if (strstr(parser->context, "alias") || strstr(parser->context, "a tag"))
        return FAIL_AT(reader->problem, place, "a value that starts with %c needs quotes",
                       strstr(parser->context, "alias") ? '*' : '!');
    return FAIL_AT(reader->problem, place, "%s, %s from line %zu%s", parser->problem, parser->context,
                   parser->context_mark.line + 1, advice_on(parser));
}

static bool next_event(struct reader *reader)
{
    yaml_event_delete(&reader->event);
    return yaml_parser_parse(&reader->parser, &reader->event) || explain_syntax(reader);
}

/* Reads the value that starts with the current event, including all that is nested in it. */
static bool read_node(struct reader *reader, unsigned depth, struct node **node);

/* Adds to the size of the file so far, and fails if that passes a limit. */
static bool add_size(struct reader *reader, struct place place, struct expanded_size size)
{
    reader->size.values += size.values;
    reader->size.bytes += size.bytes;
    if (reader->size.values > VALUES_MAX)
        return FAIL_AT(reader->problem, place,
                       "the file has more than %d keys and values, with its aliases written out", VALUES_MAX);
    return reader->size.bytes <= FILE_MAX ||
           FAIL_AT(reader->problem, place, "the file is larger than %s, with its aliases written out",
                   size_label(FILE_MAX).text);
}

static bool has_tag(const yaml_char_t *tag, const char *name)
{
    return tag && strcmp((const char *)tag, name) == 0;
}

/* Refuses all but YAML's standard tags. Ignoring a tag would read "! proto == tcp" as its opposite, and
 * "!include x" as x. */
static bool check_tag(struct reader *reader, struct place place, const yaml_char_t *tag)
{
    static const char *const known[] = {
        YAML_STR_TAG,  YAML_INT_TAG, YAML_FLOAT_TAG, YAML_BOOL_TAG,
        YAML_NULL_TAG, YAML_SEQ_TAG, YAML_MAP_TAG,   "tag:yaml.org,2002:merge"};
    for (size_t i = 0; i < COUNT_OF(known); i++)
        if (!tag || has_tag(tag, known[i]))
            return true;
    return FAIL_AT(reader->problem, place,
                   "YAML reads a leading ! as a tag, which weir does not take; in a match write 'not', "
                   "elsewhere put the value in quotes");
}

static bool is_null(const char *text)
{
    return !strcmp(text, "~") || !strcmp(text, "null") || !strcmp(text, "Null") || !strcmp(text, "NULL");
}

static bool read_scalar(struct reader *reader, struct place place, struct node **node)
{
    const yaml_event_t *event = &reader->event;
    const char *text = (const char *)event->data.scalar.value;
    bool plain = event->data.scalar.style == YAML_PLAIN_SCALAR_STYLE;
    if (strlen(text) != event->data.scalar.length)
        return FAIL_AT(reader->problem, place, "a value cannot hold a zero byte");
    if (strstr(text, TEXT_UNREADABLE))
        return FAIL_AT(reader->problem, place, "this value is not UTF-8 text; save the file as UTF-8");
    if (plain && strstr(text, "\xc2\xa0"))
        return FAIL_AT(reader->problem, place,
                       "there is a no-break space here, as web pages have; type a plain one");
    if (plain && strstr(text, "\xe2\x80\x8b"))
        return FAIL_AT(reader->problem, place,
                       "there is a zero-width space here, as web pages have; delete it");
    if (plain && text_has_curly_quote(text))
        return FAIL_AT(reader->problem, place, "these are a word processor's quotes; type plain ones");
    bool quoted = !plain || has_tag(event->data.scalar.tag, YAML_STR_TAG);
    *node = node_scalar(reader->arena, !quoted && is_null(text) ? "" : text, place);
    (*node)->quoted = quoted;
    (*node)->written = text_at(reader, event->start_mark);
    return add_size(reader, place, (struct expanded_size){.bytes = event->data.scalar.length});
}

static bool add_pair(struct reader *reader, struct node *map, struct node *key, struct node *value,
                     bool is_exporters)
{
    if (is_exporters && map->count / 2 == EXPORTERS_MAX)
        return FAIL_AT(reader->problem, key->place, "'exporters' has at most %d entries", EXPORTERS_MAX);
    if (!is_exporters && map->count / 2 == KEYS_MAX)
        return FAIL_AT(reader->problem, key->place, "a map has at most %d keys", KEYS_MAX);
    node_append(reader->arena, map, key);
    node_append(reader->arena, map, value);
    return true;
}

/* Applies "<<: *other": adds the keys that the map does not have itself. Keys may be names that the operator
 * chose, so letter case matters here. */
static bool merge(struct reader *reader, struct node *map, const struct node *sources)
{
    if (map->count / 2 > KEYS_MAX)
        return FAIL_AT(reader->problem, sources->place, "a map with << has at most %d keys", KEYS_MAX);
    for (size_t s = 0; s < node_count(sources); s++) {
        const struct node *source = node_item(sources, s);
        if (source->kind != NODE_MAP)
            return FAIL_AT(reader->problem, sources->place, "<< takes a map, or a list of them");
        /* A key that the source repeats is added twice, so that reading the map reports it later. */
        for (size_t i = 0, own = map->count; i < source->count; i += 2) {
            size_t at = 0;
            while (at < own && strcmp(map->items[at]->text, source->items[i]->text) != 0)
                at += 2;
            if (at == own && !add_pair(reader, map, source->items[i], source->items[i + 1], false))
                return false;
        }
    }
    return true;
}

/* Reads the items of a list, or the keys and values of a map, up to its end event. */
static bool read_items(struct reader *reader, unsigned depth, struct node *parent)
{
    struct node *merged = NULL;
    while (next_event(reader)) {
        if (reader->event.type == YAML_SEQUENCE_END_EVENT || reader->event.type == YAML_MAPPING_END_EVENT)
            return !merged || merge(reader, parent, merged);
        struct node *item, *value;
        if (!read_node(reader, depth + 1, &item))
            return false;
        if (parent->kind == NODE_LIST) {
            node_append(reader->arena, parent, item);
            continue;
        }
        if (item->kind != NODE_SCALAR)
            return FAIL_AT(reader->problem, item->place, "a key must be a plain name");
        if (depth == 0)
            reader->in_exporters = strcasecmp(item->text, "exporters") == 0;
        if (!next_event(reader) || !read_node(reader, depth + 1, &value))
            return false;
        bool merges = !item->quoted && strcmp(item->text, "<<") == 0;
        if (merges && merged)
            return FAIL_AT(reader->problem, item->place, "<< is repeated; write <<: [*first, *second]");
        if (merges)
            merged = value;
        else if (!add_pair(reader, parent, item, value, depth == 1 && reader->in_exporters))
            return false;
    }
    return false;
}

static struct anchor *find_anchor(const struct reader *reader, const char *name)
{
    return table_find(&reader->anchors, name, strlen(name), offsetof(struct anchor, entry));
}

/* A new anchor replaces an earlier one with the same name, from the point where it starts. */
static struct anchor *add_anchor(struct reader *reader, const char *name)
{
    struct anchor *earlier = find_anchor(reader, name),
                  *anchor = arena_alloc(reader->arena, 1, sizeof *anchor);
    if (earlier)
        table_remove(&reader->anchors, &earlier->entry);
    table_insert(&reader->anchors, &anchor->entry, arena_copy(reader->arena, name), strlen(name));
    return anchor;
}

static bool read_alias(struct reader *reader, struct place place, struct node **node)
{
    const char *name = (const char *)reader->event.data.alias.anchor;
    const struct anchor *anchor = find_anchor(reader, name);
    if (!anchor)
        return FAIL_AT(reader->problem, place, "there is no anchor &%s above", name);
    if (!anchor->node)
        return FAIL_AT(reader->problem, place, "*%s stands inside its own anchor", name);
    *node = anchor->node;
    return add_size(reader, place, anchor->size);
}

/* The anchor and the tag of a node, which YAML calls its properties. Either may be NULL. */
struct properties {
    const yaml_char_t *anchor, *tag;
};

static struct properties properties_of(const yaml_event_t *event)
{
    if (event->type == YAML_SEQUENCE_START_EVENT)
        return (struct properties){event->data.sequence_start.anchor, event->data.sequence_start.tag};
    if (event->type == YAML_MAPPING_START_EVENT)
        return (struct properties){event->data.mapping_start.anchor, event->data.mapping_start.tag};
    return (struct properties){event->data.scalar.anchor, event->data.scalar.tag};
}

static bool read_node(struct reader *reader, unsigned depth, struct node **node)
{
    yaml_event_type_t type = reader->event.type;
    struct place place = place_of(reader, reader->event.start_mark);
    if (depth > DEPTH_MAX)
        return FAIL_AT(reader->problem, place, "this is nested more than %d deep", DEPTH_MAX);
    if (type == YAML_ALIAS_EVENT)
        return read_alias(reader, place, node);

    struct properties properties = properties_of(&reader->event);
    struct expanded_size before = reader->size;
    if (!check_tag(reader, place, properties.tag) ||
        !add_size(reader, place, (struct expanded_size){.values = 1}))
        return false;
    struct anchor *anchor = properties.anchor ? add_anchor(reader, (const char *)properties.anchor) : NULL;
    if (type != YAML_SCALAR_EVENT)
        *node = node_new(reader->arena, type == YAML_MAPPING_START_EVENT ? NODE_MAP : NODE_LIST, place);
    if (type == YAML_SCALAR_EVENT ? !read_scalar(reader, place, node) : !read_items(reader, depth, *node))
        return false;
    if (anchor) {
        anchor->node = *node;
        anchor->size =
            (struct expanded_size){reader->size.values - before.values, reader->size.bytes - before.bytes};
    }
    return true;
}

/* Reads the file's one document. A --- with nothing after it makes an empty document, which is skipped. */
static bool read_stream(struct reader *reader, struct node **root)
{
    const yaml_event_t *event = &reader->event;
    yaml_mark_t start = {0};
    while (next_event(reader)) {
        if (event->type == YAML_STREAM_END_EVENT)
            return *root || FAIL_AT(reader->problem, place_of(reader, (yaml_mark_t){0}),
                                    "the file is empty; it needs listeners, outputs and routes");
        if (event->type == YAML_DOCUMENT_START_EVENT)
            start = event->start_mark;
        if (event->type == YAML_STREAM_START_EVENT || event->type == YAML_DOCUMENT_START_EVENT ||
            event->type == YAML_DOCUMENT_END_EVENT ||
            (event->type == YAML_SCALAR_EVENT && !event->data.scalar.length))
            continue;
        if (*root)
            return FAIL_AT(reader->problem, place_of(reader, start),
                           "a second document starts here; weir reads one");
        if (!read_node(reader, 0, root))
            return false;
    }
    return false;
}

struct node *node_read_yaml(const char *path, struct arena *arena, struct problem *problem)
{
    struct buffer content = {0};
    if (!text_file_read(path, FILE_MAX, &content, problem)) {
        buffer_free(&content);
        return NULL;
    }
    size_t length = content.len;
    char *text = arena_adopt(arena, &content);
    struct reader reader = {.path = path, .text = text, .at = text, .arena = arena, .problem = problem};
    if (!prepare_text(&reader, text))
        return NULL;
    if (!yaml_parser_initialize(&reader.parser))
        out_of_memory();
    yaml_parser_set_input_string(&reader.parser, (const unsigned char *)text, length);
    struct node *root = NULL;
    bool ok = read_stream(&reader, &root);
    yaml_event_delete(&reader.event);
    yaml_parser_delete(&reader.parser);
    table_free(&reader.anchors);
    return ok ? root : NULL;
}
