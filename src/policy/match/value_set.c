/* Builds a value set from the text of an expression or a list file, and looks values up in it. Numbers and
 * addresses are kept as ranges, and strings in a sorted array. */
#include "weir/policy/match/value_set.h"

#include "weir/policy/field/field_choice.h"
#include "weir/policy/field/literal.h"
#include "weir/wire/element/value.h"
#include "weir/wire/record/layout.h"

#include <assert.h>
#include <ctype.h>
#include <fnmatch.h>
#include <stdlib.h>

#define SIGN_BIT (1ULL << 63)

enum { STRING_MAX = 4096 };

static const struct text_quota quota = {"lists", {.bytes = 128 << 20, .lines = 5000000}};

bool value_set_start(struct value_set *set, const struct field_name *field, struct problem *problem)
{
    static const enum reading readings[] = {
        [VALUE_OCTETS] = READ_UNDECIDED, [VALUE_UNSIGNED] = READ_UNSIGNED, [VALUE_SIGNED] = READ_SIGNED,
        [VALUE_FLOAT] = READ_FLOAT,      [VALUE_BOOLEAN] = READ_UNSIGNED,  [VALUE_MAC] = READ_UNSIGNED,
        [VALUE_STRING] = READ_STRING,    [VALUE_TIME] = READ_TIME,         [VALUE_ADDRESS] = READ_ADDRESS,
    };
    enum value_class value_class = type_info(field->types[0])->value_class;
    if (value_class == VALUE_LIST)
        return FAIL(problem, "%s is a list, which only has() can test", field->text);
    *set = (struct value_set){.field = field, .reading = readings[value_class], .mask = UINT64_MAX};
    return true;
}

/* Signed and floating-point numbers are kept as unsigned keys that sort the same way. */
static uint64_t signed_key(int64_t number)
{
    return (uint64_t)number ^ SIGN_BIT;
}

static uint64_t float_key(double number)
{
    uint64_t bits;
    number += 0.0; /* -0 becomes 0 */
    memcpy(&bits, &number, sizeof bits);
    return bits & SIGN_BIT ? ~bits : bits | SIGN_BIT;
}

/* Guesses the type of an unknown field from its first value. A hex number of more than 16 digits does not fit
 * 64 bits, so it is taken as bytes. */
static void decide_reading(struct value_set *set, const char *text, bool quoted)
{
    if (set->reading != READ_UNDECIDED)
        return;
    if (quoted)
        set->reading = READ_STRING;
    else if (strpbrk(text, ".:"))
        set->reading = READ_ADDRESS;
    else
        set->reading = strlen(text) > 18 && tolower(text[1]) == 'x' ? READ_OCTETS : READ_UNSIGNED;
}

static bool parse_key(const struct value_set *set, const char *text, uint64_t *key, struct problem *problem)
{
    int64_t whole = 0;
    double real = 0;
    bool ok;
    switch (set->reading) {
    case READ_UNSIGNED:
    case READ_TIME:
        return literal_unsigned(set->field, text, key, problem);
    case READ_SIGNED:
        ok = literal_signed(set->field, text, &whole, problem);
        *key = signed_key(whole);
        return ok;
    case READ_FLOAT:
        ok = literal_float(text, &real, problem);
        *key = float_key(real);
        return ok;
    default:
        return FAIL(problem, "this field is not a number, so it has no order; use ==, != or in");
    }
}

static bool add_string(struct value_set *set, const char *text, struct arena *arena, struct problem *problem)
{
    struct buffer copy = {0};
    if (strlen(text) > STRING_MAX)
        return FAIL(problem, "a value has at most %d bytes", STRING_MAX);
    if (set->reading == READ_STRING)
        buffer_put_text(&copy, text);
    else if (!literal_octets(text, &copy)) {
        buffer_free(&copy);
        return FAIL(problem, "'%s' is not a run of bytes like 0x01ab", text);
    }
    for (size_t i = 0; set->any_case && i < copy.len; i++)
        copy.data[i] = (uint8_t)tolower(copy.data[i]);
    if (copy.failed)
        out_of_memory();
    /* The string is copied into the arena, because the buffer's spare room would be most of a long list's
     * memory. */
    struct bytes string = {memcpy(arena_alloc(arena, copy.len + 1, 1), buffer_text(&copy), copy.len),
                           copy.len};
    buffer_free(&copy);
    buffer_put(&set->added_strings, &string, sizeof string);
    return true;
}

bool value_set_add(struct value_set *set, const char *text, bool quoted, struct arena *arena,
                   struct problem *problem)
{
    assert(!set->strings);
    decide_reading(set, text, quoted);
    if (set->reading == READ_ADDRESS)
        return address_set_add(&set->addresses, text, problem);
    if (set->reading == READ_STRING || set->reading == READ_OCTETS)
        return add_string(set, text, arena, problem);
    return value_set_add_range(set, text, text, problem);
}

bool value_set_add_range(struct value_set *set, const char *first, const char *last, struct problem *problem)
{
    assert(!set->strings);
    decide_reading(set, first, false);
    struct range_set *ranges = &set->numbers;
    struct range range;
    if (set->reading == READ_ADDRESS) {
        struct ip_address from, to;
        if (!ip_parse(first, &from) || !ip_parse(last, &to) || from.len != to.len)
            return FAIL(problem, "%s..%s is not a range of addresses of one family", first, last);
        ranges = from.len == 4 ? &set->addresses.v4 : &set->addresses.v6;
        range = (struct range){ip_number(ip_bytes(&from)), ip_number(ip_bytes(&to))};
    } else {
        uint64_t from, to;
        if (!parse_key(set, first, &from, problem) || !parse_key(set, last, &to, problem))
            return false;
        range = (struct range){from, to};
    }
    if (range.first > range.last)
        return FAIL(problem, "the range %s..%s is empty; put the lower end first", first, last);
    range_set_add(ranges, range.first, range.last);
    return true;
}

bool value_set_add_relation(struct value_set *set, enum relation relation, const char *text,
                            struct problem *problem)
{
    assert(!set->strings);
    uint64_t key;
    decide_reading(set, text, false);
    if (!parse_key(set, text, &key, problem))
        return false;
    if (relation == RELATION_AT_LEAST || (relation == RELATION_MORE && key < UINT64_MAX))
        range_set_add(&set->numbers, key + (relation == RELATION_MORE), UINT64_MAX);
    if (relation == RELATION_AT_MOST || (relation == RELATION_LESS && key > 0))
        range_set_add(&set->numbers, 0, key - (relation == RELATION_LESS));
    return true;
}

/* Returns whether `rest` holds only what may follow a value: a spreadsheet's empty cells, and a comment. */
static bool is_line_end(const char *rest)
{
    while (*(rest += text_blank_length(rest)) == ',' || *rest == ';')
        rest++;
    return !*rest || text_is_comment(rest);
}

/* Adds the value or range of one line, whose quotes and comment are already removed. */
static bool add_entry(struct value_set *set, char *text, struct arena *arena, struct problem *problem)
{
    if (strstr(text, TEXT_UNREADABLE))
        return FAIL(problem, "the text is not UTF-8; save the file as UTF-8");
    if (set->reading == READ_STRING)
        return value_set_add(set, text, true, arena, problem);
    size_t length = strcspn(text, ",;\t");
    if (!is_line_end(text + length))
        return FAIL(problem, "a line holds one value, not '%s'; put # before a remark", text);
    text[length] = 0;
    char *dots = strstr(text, "..");
    if (dots) {
        *dots = 0;
        return value_set_add_range(set, text_trim(text), text_trim(dots + 2), problem);
    }
    text = text_trim(text);
    return !*text || value_set_add(set, text, false, arena, problem);
}

/* Adds a line that starts with a quote. As in CSV, a quote inside the value is written twice. */
static bool add_quoted(struct value_set *set, char *line, struct arena *arena, struct problem *problem)
{
    char quote = *line, *to = line, *at = line + 1;
    for (; *at && (at[0] != quote || at[1] == quote); at += 1 + (*at == quote))
        *to++ = *at;
    if (!*at)
        return FAIL(problem, "this value has no closing quote");
    if (!is_line_end(at + 1))
        return FAIL(problem, "a line holds one value; put # before a remark");
    *to = 0;
    if (!*line)
        return true;
    decide_reading(set, line, true);
    return add_entry(set, line, arena, problem);
}

static bool add_line(struct value_set *set, char *line, struct arena *arena, struct problem *problem)
{
    line += text_blank_length(line);
    if (!*line || text_is_comment(line))
        return true;
    if (*line == '#')
        return FAIL(problem, "'%s' is a spreadsheet's error, not a value", line);
    if (text_has_curly_quote(line))
        return FAIL(problem, "these are a word processor's quotes; type plain ones");
    if (*line == '"' || *line == '\'')
        return add_quoted(set, line, arena, problem);
    char *comment = strchrnul(line, '#');
    if (*comment && set->reading == READ_STRING && !isspace((unsigned char)comment[-1]))
        return FAIL(problem,
                    "is this # part of the value? Quote the value, or put a space before the comment");
    *comment = 0;
    return add_entry(set, text_trim(line), arena, problem);
}

/* Returns a number that grows with every value added. */
static size_t added_size(const struct value_set *set)
{
    return set->numbers.added.len + set->addresses.v4.added.len + set->addresses.v6.added.len +
           set->added_strings.len;
}

bool value_set_add_file(struct value_set *set, const char *path, struct text_amount *used,
                        struct arena *arena, struct problem *problem)
{
    struct buffer text = {0};
    bool ok = text_file_read_within(path, &quota, used, &text, problem);
    char *rest = (char *)text.data;
    size_t before = added_size(set);
    for (size_t number = 1; ok && rest; number++) {
        char *line = strsep(&rest, "\n");
        if ((ok = add_line(set, line, arena, problem)))
            continue;
        /* A line that looks like a title is an error too, because it could be a mistyped value. */
        struct problem cause = *problem;
        bool may_be_title = added_size(set) == before && !strpbrk(line, "0123456789#");
        problem_set(problem, "%s:%zu: %s%s", path, number, cause.text,
                    may_be_title ? "; if it is a title, start it with #" : "");
    }
    if (added_size(set) == before)
        set->empty_file = path;
    buffer_free(&text);
    return ok;
}

/* Orders by length first. The search needs only some order, and this one is cheap. */
static int compare_strings(const void *a, const void *b)
{
    const struct bytes *left = a, *right = b;
    if (left->len != right->len)
        return left->len < right->len ? -1 : 1;
    return left->len ? memcmp(left->data, right->data, left->len) : 0;
}

void value_set_seal(struct value_set *set, struct arena *arena)
{
    assert(!set->strings);
    range_set_seal(&set->numbers, arena);
    address_set_seal(&set->addresses, arena);
    set->string_count = set->added_strings.len / sizeof(struct bytes);
    set->strings = arena_adopt(arena, &set->added_strings);
    qsort(set->strings, set->string_count, sizeof(struct bytes), compare_strings);
}

bool value_set_can_read(const struct value_set *set, uint16_t length)
{
    if (set->reading == READ_ADDRESS)
        return length == 4 || length == 16 || length == VARIABLE_LENGTH;
    return length > 0;
}

static bool has_string(const struct value_set *set, struct bytes value)
{
    assert(!set->glob || set->string_count == 1);
    char copy[UINT16_MAX + 1];
    if (set->glob || set->any_case) {
        value.len = size_min(value.len, UINT16_MAX);
        for (size_t i = 0; i < value.len; i++)
            copy[i] = (char)(set->any_case ? tolower(value.data[i]) : value.data[i]);
        copy[value.len] = 0;
        value.data = (const uint8_t *)copy;
    }
    if (set->glob)
        return fnmatch((const char *)set->strings[0].data, copy, 0) == 0;
    return bsearch(&value, set->strings, set->string_count, sizeof value, compare_strings) != NULL;
}

/* An IPv4-mapped address is the IPv4 address, and is also found by an IPv6 prefix that holds it. */
static bool has_address(const struct value_set *set, struct bytes value)
{
    if (address_set_has(&set->addresses, value))
        return true;
    struct bytes ipv4 = address_unmapped(value);
    return ipv4.len != value.len && address_set_has(&set->addresses, ipv4);
}

bool value_set_has(const struct value_set *set, struct bytes value)
{
    assert(set->strings || set->reading == READ_UNDECIDED);
    uint64_t number;
    int64_t whole;
    double real;
    switch (set->reading) {
    case READ_UNSIGNED:
        return value_unsigned(value, &number) && range_set_has(&set->numbers, number & set->mask);
    case READ_TIME:
        return value_time(set->field->types[0], value, &number) && range_set_has(&set->numbers, number);
    case READ_SIGNED:
        return value_signed(value, &whole) && range_set_has(&set->numbers, signed_key(whole));
    case READ_FLOAT:
        return value_float(value, &real) && !__builtin_isnan(real) &&
               range_set_has(&set->numbers, float_key(real));
    case READ_ADDRESS:
        return has_address(set, value);
    case READ_STRING:
        return has_string(set, value_string(value));
    case READ_OCTETS:
        return has_string(set, value);
    case READ_UNDECIDED:
        break;
    }
    return false;
}
