/* Builds the tree from libyaml's events. An alias shares its anchor's node, so it cannot blow up. */
#include "weir/config/node.h"

#include "weir/base/text.h"

#include <yaml.h>

enum { FILE_MAX = 64 << 20, DEPTH_MAX = 32, ANCHORS_MAX = 4096, MERGED_KEYS_MAX = 64 };

struct reader {
    yaml_parser_t parser;
    yaml_event_t event;
    const char *path;
    const char *text;
    const char *line; /* where the line `line_number` starts */
    size_t line_number;
    struct node *anchors; /* a map */
    struct arena *arena;
    struct problem *problem;
};

static struct place place_of(const struct reader *reader, yaml_mark_t mark)
{
    return (struct place){reader->path, mark.line + 1, mark.column + 1};
}

static const char *line_at(struct reader *reader, size_t number)
{
    if (number < reader->line_number) {
        reader->line = reader->text;
        reader->line_number = 0;
    }
    for (const char *end; reader->line_number < number && (end = strchr(reader->line, '\n'));
         reader->line_number++)
        reader->line = end + 1;
    return reader->line;
}

static const char *text_at(struct reader *reader, yaml_mark_t mark)
{
    enum { COLUMN_MAX = 1024 }; /* walking to every value of a very long line would take too long */
    if (mark.column > COLUMN_MAX)
        return NULL;
    const char *at = line_at(reader, mark.line);
    for (size_t column = 0; *at && column < mark.column; column++)
        for (at++; (*at & 0xc0) == 0x80;)
            at++;
    return at;
}

static bool explain_syntax(struct reader *reader)
{
    const yaml_parser_t *parser = &reader->parser;
    yaml_mark_t mark = parser->problem_mark;
    for (size_t i = 0; parser->error == YAML_READER_ERROR && i < parser->problem_offset; i++) {
        mark.line += reader->text[i] == '\n';
        mark.column = reader->text[i] == '\n' ? 0 : mark.column + 1;
    }
    struct place place = place_of(reader, mark);
    const char *line = line_at(reader, mark.line);
    if (line[strspn(line, " ")] == '\t')
        return FAIL_AT(reader->problem, place, "a tab is used as indent; YAML needs spaces");
    if (parser->context && strstr(parser->context, "alias"))
        return FAIL_AT(reader->problem, place, "a value that starts with * needs quotes");
    if (!parser->context || !parser->problem)
        return FAIL_AT(reader->problem, place, "%s", parser->problem ? parser->problem : "out of memory");
    return FAIL_AT(reader->problem, place, "%s, %s from line %zu%s", parser->problem, parser->context,
                   parser->context_mark.line + 1,
                   strstr(parser->context, "flow")
                       ? "; inside [ ] or { }, a value with brackets or commas needs quotes"
                       : "");
}

static bool next_event(struct reader *reader)
{
    yaml_event_delete(&reader->event);
    return yaml_parser_parse(&reader->parser, &reader->event) || explain_syntax(reader);
}

static bool read_node(struct reader *reader, unsigned depth, struct node **node);

static bool read_scalar(struct reader *reader, struct place place, struct node **node)
{
    const char *text = (const char *)reader->event.data.scalar.value;
    if (strstr(text, TEXT_UNREADABLE) || strlen(text) != reader->event.data.scalar.length)
        return FAIL_AT(reader->problem, place, "this value is not UTF-8 text; save the file as UTF-8");
    bool plain = reader->event.data.scalar.style == YAML_PLAIN_SCALAR_STYLE;
    if (plain && strstr(text, "\xc2\xa0"))
        return FAIL_AT(reader->problem, place,
                       "there is a no-break space here, as web pages have; type a plain one");
    *node =
        node_scalar(reader->arena, plain && (!strcmp(text, "~") || !strcmp(text, "null")) ? "" : text, place);
    (*node)->quoted = !plain;
    (*node)->written = text_at(reader, reader->event.start_mark);
    return true;
}

/* Adds the keys of "<<: *other" that the map does not have itself. */
static bool merge(struct reader *reader, struct node *map, const struct node *sources)
{
    for (size_t s = 0; s < node_count(sources); s++) {
        const struct node *source = node_item(sources, s);
        if (source->kind != NODE_MAP || source->count / 2 > MERGED_KEYS_MAX || s > MERGED_KEYS_MAX)
            return FAIL_AT(reader->problem, sources->place, "<< takes a small map, or a list of them");
        for (size_t i = 0; i < source->count; i += 2) {
            if (node_get(map, source->items[i]->text))
                continue;
            node_append(reader->arena, map, source->items[i]);
            node_append(reader->arena, map, source->items[i + 1]);
        }
    }
    return true;
}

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
        if (!next_event(reader) || !read_node(reader, depth + 1, &value))
            return false;
        if (!merged && strcmp(item->text, "<<") == 0) {
            merged = value;
        } else {
            node_append(reader->arena, parent, item);
            node_append(reader->arena, parent, value);
        }
    }
    return false;
}

/* The latest anchor of a name counts. */
static bool read_alias(struct reader *reader, struct place place, struct node **node)
{
    const char *name = (const char *)reader->event.data.alias.anchor;
    for (size_t i = reader->anchors->count; i; i -= 2) {
        *node = reader->anchors->items[i - 1];
        if (strcmp(reader->anchors->items[i - 2]->text, name) == 0)
            return true;
    }
    return FAIL_AT(reader->problem, place, "there is no anchor &%s above", name);
}

static bool read_node(struct reader *reader, unsigned depth, struct node **node)
{
    const yaml_event_t *event = &reader->event;
    struct place place = place_of(reader, event->start_mark);
    if (depth > DEPTH_MAX || reader->anchors->count / 2 > ANCHORS_MAX)
        return FAIL_AT(reader->problem, place,
                       depth > DEPTH_MAX ? "this is nested too deeply" : "too many anchors");
    if (event->type == YAML_ALIAS_EVENT)
        return read_alias(reader, place, node);

    /* These three kinds of event all start with the anchor. */
    const char *anchor = (const char *)event->data.scalar.anchor;
    anchor = anchor ? arena_text(reader->arena, anchor, strlen(anchor)) : NULL;
    if (event->type != YAML_SCALAR_EVENT)
        *node =
            node_new(reader->arena, event->type == YAML_MAPPING_START_EVENT ? NODE_MAP : NODE_LIST, place);
    if (event->type == YAML_SCALAR_EVENT ? !read_scalar(reader, place, node)
                                         : !read_items(reader, depth, *node))
        return false;
    if (anchor)
        node_put(reader->arena, reader->anchors, anchor, *node);
    return true;
}

static bool skip_events(struct reader *reader, int count)
{
    while (count-- && reader->event.type != YAML_STREAM_END_EVENT)
        if (!next_event(reader))
            return false;
    return true;
}

static bool read_document(struct reader *reader, struct node **root)
{
    if (!skip_events(reader, 3)) /* to the event after the start of the stream and of the document */
        return false;
    if (reader->event.type == YAML_STREAM_END_EVENT)
        return FAIL_AT(reader->problem, place_of(reader, (yaml_mark_t){0}),
                       "the file is empty; it needs listeners, outputs and routes");
    if (!read_node(reader, 0, root) || !skip_events(reader, 2))
        return false;
    return reader->event.type == YAML_STREAM_END_EVENT ||
           FAIL_AT(reader->problem, place_of(reader, reader->event.start_mark),
                   "a second document starts here; weir reads one");
}

struct node *node_read_yaml(const char *path, struct arena *arena, struct problem *problem)
{
    struct buffer content = {0};
    if (!text_file_read(path, FILE_MAX, &content, problem)) {
        buffer_free(&content);
        return NULL;
    }
    struct reader reader = {.path = path, .arena = arena, .problem = problem};
    size_t length = content.len;
    reader.text = reader.line = arena_adopt(arena, &content);
    reader.anchors = node_new(arena, NODE_MAP, (struct place){0});
    if (!yaml_parser_initialize(&reader.parser))
        out_of_memory();
    yaml_parser_set_input_string(&reader.parser, (const unsigned char *)reader.text, length);
    struct node *root = NULL;
    bool ok = read_document(&reader, &root);
    yaml_event_delete(&reader.event);
    yaml_parser_delete(&reader.parser);
    return ok ? root : NULL;
}
