/* A tokenizer and a recursive-descent parser for match expressions. `not` binds more tightly than `and`, and
 * `and` more tightly than `or`. The parser stops at the first mistake. */
#include "weir/policy/match/expression.h"

#include "weir/policy/field/literal.h"

#include <assert.h>
#include <ctype.h>
#include <strings.h>

enum { NESTING_MAX = 64, WORDS_MAX = 250000 };

/* The last three kinds are errors. No rule accepts them, so the parser stops there and expected() explains
 * why. */
enum token_kind {
    TOKEN_END,
    TOKEN_WORD,
    TOKEN_STRING,
    TOKEN_SYMBOL,
    TOKEN_UNCLOSED, /* a string without its closing quote */
    TOKEN_CURLY,    /* a word processor's quote */
    TOKEN_TOO_MANY  /* a token beyond WORDS_MAX */
};

struct token {
    enum token_kind kind;
    const char *text;
    size_t offset;
};

struct parser {
    const char *source;
    size_t at;
    struct token token;
    unsigned depth;
    struct expression_usage *usage;
    const char *folder;
    const struct dictionary *site;
    struct arena *arena;
    struct problem *problem;
};

/* Appends the content of a quoted string to `text`. Returns its length with the quotes, or 0 if it is not
 * closed. A backslash escapes only the quote and itself, so that a pattern keeps its own escapes. */
static size_t read_string(const char *start, struct buffer *text)
{
    const char *at = start + 1;
    for (; *at && *at != *start; at++) {
        at += at[0] == '\\' && (at[1] == *start || at[1] == '\\');
        buffer_put(text, at, 1);
    }
    return *at ? (size_t)(at + 1 - start) : 0;
}

/* A word may be a name, a number, an address or a prefix. It ends before "..", which makes a range. */
static size_t word_length(const char *start)
{
    const char *at = start;
    while ((isalnum((unsigned char)*at) || *at & 0x80 || (*at && strchr("_.:/-", *at))) &&
           (at[0] != '.' || at[1] != '.') && !text_blank_length(at))
        at++;
    return (size_t)(at - start);
}

static size_t symbol_length(const char *start)
{
    static const char *const pairs[] = {"==", "!=", "<=", ">=", "..", "&&", "||"};
    for (size_t i = 0; i < COUNT_OF(pairs); i++)
        if (strncmp(start, pairs[i], 2) == 0)
            return 2;
    return *start ? 1 : 0;
}

/* Reads the next token, and returns the one that was current before. */
static struct token advance(struct parser *parser)
{
    struct token previous = parser->token, *token = &parser->token;
    parser->at += text_blank_length(parser->source + parser->at);
    const char *start = parser->source + parser->at;
    struct buffer text = {0};
    size_t length = 0;
    if (*start && ++parser->usage->words > WORDS_MAX) {
        token->kind = TOKEN_TOO_MANY;
    } else if (text_has_curly_quote(start)) {
        token->kind = TOKEN_CURLY;
    } else if (*start == '"' || *start == '\'') {
        length = read_string(start, &text);
        token->kind = length ? TOKEN_STRING : TOKEN_UNCLOSED;
    } else {
        length = word_length(start);
        token->kind = length ? TOKEN_WORD : *start ? TOKEN_SYMBOL : TOKEN_END;
        length = length ? length : symbol_length(start);
        buffer_put(&text, start, length);
    }
    token->text = arena_adopt(parser->arena, &text);
    token->offset = parser->at;
    parser->at += length;
    return previous;
}

static bool is_at(const struct parser *parser, const char *text)
{
    enum token_kind kind = parser->token.kind;
    return (kind == TOKEN_WORD || kind == TOKEN_SYMBOL) && strcasecmp(parser->token.text, text) == 0;
}

/* Moves past the current token if it is this word or symbol, and returns whether it was. */
static bool skip(struct parser *parser, const char *text)
{
    if (!is_at(parser, text))
        return false;
    advance(parser);
    return true;
}

/* Reports that the current token is not `what`, with a hint for common mistakes. It always returns false. */
static bool expected(struct parser *parser, const char *what)
{
    static const char *const corrections[][2] = {{"=", "=="}, {"&&", "and"}, {"||", "or"}, {"!", "not"}};
    const struct token *token = &parser->token;
    parser->problem->offset = token->offset;
    if (token->kind == TOKEN_UNCLOSED)
        return FAIL(parser->problem, "this string has no closing quote");
    if (token->kind == TOKEN_CURLY)
        return FAIL(parser->problem, "these are a word processor's quotes; type plain ones");
    if (token->kind == TOKEN_TOO_MANY)
        return FAIL(parser->problem,
                    "the matches have more than %d words and signs; put long lists in a file()", WORDS_MAX);
    if (is_at(parser, "#"))
        return FAIL(parser->problem, "a comment cannot stand inside an expression; put it above");
    if (token->kind == TOKEN_END)
        return FAIL(parser->problem, "expected %s, but the expression ends here", what);
    for (size_t i = 0; i < COUNT_OF(corrections); i++)
        if (is_at(parser, corrections[i][0]))
            return FAIL(parser->problem, "write '%s' in place of '%s'", corrections[i][1], token->text);
    return FAIL(parser->problem, "expected %s, not '%s'", what, token->text);
}

static bool require(struct parser *parser, const char *symbol, const char *what)
{
    return skip(parser, symbol) || expected(parser, what);
}

/* Takes a word or a string. An error that follows is reported at this token. */
static bool take_literal(struct parser *parser, const char *what, struct token *token)
{
    if ((parser->token.kind != TOKEN_WORD && parser->token.kind != TOKEN_STRING) || is_at(parser, "and") ||
        is_at(parser, "or"))
        return expected(parser, what);
    *token = advance(parser);
    parser->problem->offset = token->offset;
    return true;
}

static bool parse_value(struct parser *parser, struct value_set *values, bool may_be_range)
{
    struct token first = {0}, last = {0};
    if (!take_literal(parser, "a value", &first))
        return false;
    if (may_be_range && skip(parser, ".."))
        return take_literal(parser, "the end of the range", &last) &&
               value_set_add_range(values, first.text, last.text, parser->problem);
    return value_set_add(values, first.text, first.kind == TOKEN_STRING, parser->arena, parser->problem);
}

/* Reads one item after `in`: a value, a range or a file(). */
static bool parse_member(struct parser *parser, struct value_set *values)
{
    if (!skip(parser, "file"))
        return parse_value(parser, values, true);
    struct token name = {0};
    if (!require(parser, "(", "'(' after file") || !take_literal(parser, "a file name in quotes", &name))
        return false;
    struct buffer path = {0};
    path_resolve(&path, parser->folder, name.text);
    return value_set_add_file(values, arena_adopt(parser->arena, &path), &parser->usage->files, parser->arena,
                              parser->problem) &&
           require(parser, ")", "')'");
}

static bool parse_members(struct parser *parser, struct value_set *values)
{
    if (!skip(parser, "["))
        return parse_member(parser, values);
    do {
        if (!parse_member(parser, values))
            return false;
    } while (skip(parser, ",") && !is_at(parser, "]"));
    return require(parser, "]", "',' or ']'");
}

static bool parse_pattern(struct parser *parser, struct value_set *values)
{
    if (values->reading != READ_STRING && values->reading != READ_UNDECIDED)
        return FAIL(parser->problem, "'like' needs a text field; for addresses, use 'in' with a prefix");
    if (parser->token.kind != TOKEN_STRING)
        return expected(parser, "a pattern in quotes");
    values->glob = true;
    return parse_value(parser, values, false);
}

static bool parse_mask(struct parser *parser, struct value_set *values)
{
    struct token mask = {0};
    if (values->reading != READ_UNSIGNED && values->reading != READ_UNDECIDED)
        return FAIL(parser->problem, "'&' needs a field that is an unsigned number");
    values->reading = READ_UNSIGNED;
    return take_literal(parser, "the bits to test", &mask) &&
           literal_unsigned(values->field, mask.text, &values->mask, parser->problem);
}

static const char *const relations[] = {
    [RELATION_LESS] = "<", [RELATION_AT_MOST] = "<=", [RELATION_MORE] = ">", [RELATION_AT_LEAST] = ">="};

static bool at_operator(const struct parser *parser)
{
    for (size_t i = 0; i < COUNT_OF(relations); i++)
        if (is_at(parser, relations[i]))
            return true;
    return is_at(parser, "==") || is_at(parser, "!=") || is_at(parser, "in") || is_at(parser, "not");
}

static bool parse_operator(struct parser *parser, struct expression *test)
{
    struct value_set *values = &test->values;
    struct token bound = {0};
    parser->problem->offset = parser->token.offset;
    for (enum relation relation = 0; relation < COUNT_OF(relations); relation++)
        if (skip(parser, relations[relation]))
            return take_literal(parser, "a number", &bound) &&
                   value_set_add_relation(values, relation, bound.text, parser->problem);
    test->negated = skip(parser, "!=");
    if (test->negated || skip(parser, "=="))
        return parse_value(parser, values, false);
    test->negated = skip(parser, "not");
    if (skip(parser, "in"))
        return parse_members(parser, values);
    if (skip(parser, "like"))
        return parse_pattern(parser, values);
    return expected(parser, test->negated ? "'in' or 'like'" : "==, !=, <, <=, >, >=, &, in or like");
}

static bool parse_subject(struct parser *parser, struct expression *test)
{
    static const struct {
        const char *name;
        enum subject subject;
        enum element_type type;
    } subjects[] = {{"exporter", SUBJECT_EXPORTER, TYPE_ipv4Address},
                    {"exporter_name", SUBJECT_EXPORTER_NAME, TYPE_string},
                    {"exporter_label", SUBJECT_EXPORTER_LABEL, TYPE_string},
                    {"domain", SUBJECT_DOMAIN, TYPE_unsigned32}};
    struct token name = {.text = ""};
    if (parser->token.kind != TOKEN_WORD)
        return expected(parser, "a field");
    if (!take_literal(parser, "a field", &name))
        return false;
    /* A dictionary that was written for release 0.1.0 may define a field named exporter_label. */
    element_id defined[ELEMENTS_PER_NAME];
    bool is_in_dictionary = dictionary_find_name(parser->site, name.text, defined) > 0;
    for (size_t i = 0; i < COUNT_OF(subjects) && !is_in_dictionary; i++) {
        if (strcasecmp(name.text, subjects[i].name) == 0) {
            test->subject = subjects[i].subject;
            test->field = (struct field_name){.types = {subjects[i].type}, .text = subjects[i].name};
            return true;
        }
    }
    if (field_name_parse(name.text, parser->site, &test->field, parser->problem))
        return true;
    struct suggestion suggestion = {.typed = name.text};
    for (size_t i = 0; i < COUNT_OF(subjects); i++)
        suggestion_offer(&suggestion, subjects[i].name);
    if (suggestion.best.text[0] && suggestion.distance <= 2)
        problem_set(parser->problem, "unknown field '%s'%s", name.text, suggestion_label(&suggestion).text);
    return false;
}

static struct expression *new_expression(struct parser *parser, enum expression_kind kind,
                                         struct expression *operands)
{
    struct expression *expression = arena_alloc(parser->arena, 1, sizeof *expression);
    expression->kind = kind;
    expression->operands = operands;
    return expression;
}

/* Reads what follows the subject. A mask without an operator matches if any of its bits is set. In "(flags &
 * 18) == 2" the bracket closes in the middle of the test, which clears `in_bracket`. */
static bool parse_comparison(struct parser *parser, struct expression *test, bool *in_bracket)
{
    parser->problem->offset = parser->token.offset;
    if (!skip(parser, "&"))
        return parse_operator(parser, test);
    if (!parse_mask(parser, &test->values))
        return false;
    if (*in_bracket && skip(parser, ")"))
        *in_bracket = false;
    if (at_operator(parser))
        return parse_operator(parser, test);
    range_set_add(&test->values.numbers, 1, UINT64_MAX);
    return true;
}

static struct expression *parse_test(struct parser *parser, bool *in_bracket)
{
    struct expression *test = new_expression(parser, EXPRESSION_TEST, NULL);
    if (!parse_subject(parser, test) || !value_set_start(&test->values, &test->field, parser->problem))
        return NULL;
    test->values.any_case = test->subject == SUBJECT_EXPORTER_NAME;
    bool ok = parse_comparison(parser, test, in_bracket);
    value_set_seal(&test->values, parser->arena);
    return ok ? test : NULL;
}

static struct expression *parse_unary(struct parser *parser, bool *in_bracket);

/* Reads "a and b and c" or "a or b or c". The caller has already parsed "a" into `unary`, which is NULL if
 * that failed. */
static struct expression *parse_chain(struct parser *parser, enum expression_kind kind,
                                      struct expression *unary)
{
    assert(kind == EXPRESSION_AND || kind == EXPRESSION_OR);
    const char *word = kind == EXPRESSION_OR ? "or" : "and";
    struct expression *first = kind == EXPRESSION_OR ? parse_chain(parser, EXPRESSION_AND, unary) : unary;
    if (!first || !is_at(parser, word))
        return first;
    for (struct expression *last = first; skip(parser, word); last = last->next) {
        last->next = parse_unary(parser, &(bool){false});
        if (kind == EXPRESSION_OR)
            last->next = parse_chain(parser, EXPRESSION_AND, last->next);
        if (!last->next)
            return NULL;
    }
    return new_expression(parser, kind, first);
}

/* Reads what follows an opening bracket, up to and including the closing one. */
static struct expression *parse_bracket(struct parser *parser)
{
    bool open = true;
    struct expression *inner = parse_unary(parser, &open);
    if (!open)
        return inner;
    inner = parse_chain(parser, EXPRESSION_OR, inner);
    return inner && require(parser, ")", "'and', 'or' or ')'") ? inner : NULL;
}

static struct expression *parse_has(struct parser *parser)
{
    struct expression *has = new_expression(parser, EXPRESSION_HAS, NULL);
    bool ok =
        require(parser, "(", "'(' after has") && parse_subject(parser, has) && require(parser, ")", "')'");
    return ok ? has : NULL;
}

static struct expression *parse_unary(struct parser *parser, bool *in_bracket)
{
    struct expression *result = NULL;
    if (++parser->depth > NESTING_MAX) {
        parser->problem->offset = parser->token.offset;
        problem_set(parser->problem, "the expression is nested more than %d deep", NESTING_MAX);
    } else if (skip(parser, "not")) {
        struct expression *operand = parse_unary(parser, &(bool){false});
        result = operand ? new_expression(parser, EXPRESSION_NOT, operand) : NULL;
    } else if (skip(parser, "(")) {
        result = parse_bracket(parser);
    } else if (skip(parser, "has")) {
        result = parse_has(parser);
    } else {
        result = parse_test(parser, in_bracket);
    }
    parser->depth--;
    return result;
}

const struct expression *expression_parse(const char *text, const char *folder, const struct dictionary *site,
                                          struct arena *arena, struct problem *problem)
{
    return expression_parse_among(&(struct expression_usage){0}, text, folder, site, arena, problem);
}

const struct expression *expression_parse_among(struct expression_usage *usage, const char *text,
                                                const char *folder, const struct dictionary *site,
                                                struct arena *arena, struct problem *problem)
{
    struct parser parser = {
        .source = text, .usage = usage, .folder = folder, .site = site, .arena = arena, .problem = problem};
    advance(&parser);
    struct expression *expression = parse_chain(&parser, EXPRESSION_OR, parse_unary(&parser, &(bool){false}));
    if (expression && parser.token.kind != TOKEN_END && !expected(&parser, "'and' or 'or'"))
        return NULL;
    return expression;
}
