/* Converts between text and numbers, durations and sizes, checks and escapes UTF-8, and measures how similar
 * two words are. */
#include "weir/base/text.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

struct unit {
    const char *name;
    uint64_t factor;
};

/* The factors are in milliseconds. duration_label needs the first five to be in falling order, with seconds
 * at index 3. */
static const struct unit duration_units[] = {
    {"d", 86400000},   {"h", 3600000},    {"m", 60000},     {"s", 1000},
    {"ms", 1},         {"min", 60000},    {"sec", 1000},    {"day", 86400000},
    {"hour", 3600000}, {"minute", 60000}, {"second", 1000}, {0},
};

static const struct unit size_units[] = {
    {"", 1},
    {"B", 1},
    {"KiB", 1ULL << 10},
    {"MiB", 1ULL << 20},
    {"GiB", 1ULL << 30},
    {"TiB", 1ULL << 40},
    {"kB", 1000},
    {"MB", 1000000},
    {"GB", 1000000000},
    {"TB", 1000000000000},
    {0},
};

bool text_to_u64(const char *text, uint64_t *value)
{
    bool hex = strncasecmp(text, "0x", 2) == 0;
    const char *digits = hex ? text + 2 : text;
    if (!*digits || digits[strspn(digits, hex ? "0123456789abcdefABCDEF" : "0123456789")])
        return false;
    errno = 0;
    *value = strtoull(digits, NULL, hex ? 16 : 10);
    return errno == 0;
}

/* Compares in any letter case. A unit that is a word, such as "hour", may also be in the plural. */
static bool is_unit(const char *text, const char *name)
{
    size_t length = strlen(name);
    bool is_word = length > 2 && name[length - 1] != 'B';
    return strncasecmp(text, name, length) == 0 &&
           (!text[length] || (is_word && strcasecmp(text + length, "s") == 0));
}

/* Parses a decimal number and one of `units`, and rounds their product. The signs, exponents and hexadecimal
 * numbers that strtod would accept are refused. */
static bool read_quantity(const char *text, const struct unit *units, uint64_t *value)
{
    char *end;
    double number = strtod(text, &end);
    if (!isdigit((unsigned char)*text) || end != text + strspn(text, "0123456789."))
        return false;
    end += text_blank_length(end);
    for (; units->name; units++) {
        double scaled = number * (double)units->factor;
        if (is_unit(end, units->name) && scaled < 1e15) {
            *value = (uint64_t)(scaled + 0.5);
            return true;
        }
    }
    return false;
}

bool text_to_duration(const char *text, mono_ms *value, struct problem *problem)
{
    uint64_t duration = 0;
    if (strcmp(text, "0") != 0 && !read_quantity(text, duration_units, &duration))
        return FAIL(problem, "'%s' is not a duration; write one like 500ms, 30s, 10m or 1h", text);
    *value = (mono_ms)duration;
    return true;
}

bool text_to_size(const char *text, uint64_t *value, struct problem *problem)
{
    if (!read_quantity(text, size_units, value))
        return FAIL(problem, "'%s' is not a size; write one like 1400, 64KiB or 10GiB", text);
    return true;
}

struct label duration_label(mono_ms duration)
{
    const struct unit *unit = duration ? duration_units : &duration_units[3];
    while (duration % (mono_ms)unit->factor)
        unit++;
    struct label label;
    snprintf(label.text, sizeof label.text, "%" PRId64 "%s", duration / (mono_ms)unit->factor, unit->name);
    return label;
}

/* Returns the length of the white-space character at `text`, or 0. Beyond ASCII, it knows the no-break,
 * narrow no-break, zero-width and ideographic spaces. */
static size_t blank_character_length(const char *text)
{
    static const char *const wide[] = {"\xc2\xa0", "\xe2\x80\xaf", "\xe2\x80\x8b", "\xe3\x80\x80"};
    for (size_t i = 0; *text & 0x80 && i < COUNT_OF(wide); i++)
        if (strncmp(text, wide[i], strlen(wide[i])) == 0)
            return strlen(wide[i]);
    return *text == ' ' || (*text >= '\t' && *text <= '\r');
}

size_t text_blank_length(const char *text)
{
    size_t length = 0;
    for (size_t step; (step = blank_character_length(text + length));)
        length += step;
    return length;
}

char *text_trim(char *text)
{
    text += text_blank_length(text);
    char *end = text;
    for (char *at = text; *at;) {
        size_t blank = blank_character_length(at);
        at += size_max(blank, 1);
        end = blank ? end : at;
    }
    *end = 0;
    return text;
}

bool text_has_curly_quote(const char *text)
{
    const uint8_t *at = (const uint8_t *)text;
    return at[0] == 0xe2 && at[1] == 0x80 && at[2] >= 0x98 && at[2] <= 0x9f; /* U+2018 to U+201F */
}

bool text_is_comment(const char *text)
{
    static const char *const errors[] = {"#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"};
    for (size_t i = 0; *text == '#' && i < COUNT_OF(errors); i++)
        if (strncmp(text, errors[i], strlen(errors[i])) == 0)
            return false;
    return *text == '#';
}

size_t utf8_length(struct bytes bytes)
{
    /* The smallest code point for each length. A smaller one is an overlong encoding. */
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};
    uint8_t lead = bytes.data[0];
    if (lead < 0x80)
        return 1;
    size_t length = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
    if (lead < 0xc0 || lead > 0xf4 || length > bytes.len)
        return 0;
    uint32_t point = lead & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes.data[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (bytes.data[i] & 0x3fU);
    }
    bool surrogate = point >= 0xd800 && point <= 0xdfff;
    return point < smallest[length] || point > 0x10ffff || surrogate ? 0 : length;
}

/* Longer words get no suggestion. */
enum { WORD_LEN_MAX = 80 };

/* Counts the edits that turn one word into the other, ignoring letter case. Swapping two neighbouring letters
 * is one edit. Only the last three rows of the usual matrix are kept. */
static size_t edit_distance(const char *a, const char *b)
{
    size_t rows[3][WORD_LEN_MAX + 1] = {0};
    size_t a_len = strnlen(a, WORD_LEN_MAX), b_len = strnlen(b, WORD_LEN_MAX);
    for (size_t i = 0; i <= a_len; i++) {
        size_t *row = rows[i % 3], *above = rows[(i + 2) % 3], *two_above = rows[(i + 1) % 3];
        for (size_t j = 0; j <= b_len; j++) {
            if (!i || !j) {
                row[j] = i + j;
                continue;
            }
            size_t differs = tolower((unsigned char)a[i - 1]) != tolower((unsigned char)b[j - 1]);
            row[j] = size_min(size_min(above[j], row[j - 1]) + 1, above[j - 1] + differs);
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                row[j] = size_min(row[j], two_above[j - 2] + 1);
        }
    }
    return rows[a_len % 3][b_len];
}

/* A candidate is near if about two letters in five, or fewer, need an edit. The lengths alone rule out most
 * candidates, which saves computing their distance. */
void suggestion_offer(struct suggestion *suggestion, const char *candidate)
{
    size_t typed = strnlen(suggestion->typed, WORD_LEN_MAX + 1),
           offered = strnlen(candidate, WORD_LEN_MAX + 1);
    size_t longer = size_max(typed, offered);
    if (longer > WORD_LEN_MAX || (longer - size_min(typed, offered)) * 5 > longer * 2 + 1)
        return;
    size_t distance = edit_distance(suggestion->typed, candidate);
    if (distance * 5 > longer * 2 + 1 || (suggestion->best.text[0] && distance >= suggestion->distance))
        return;
    snprintf(suggestion->best.text, sizeof suggestion->best.text, "%s", candidate);
    suggestion->distance = distance;
}

struct label suggestion_label(const struct suggestion *suggestion)
{
    struct label label = {""};
    if (suggestion->best.text[0])
        snprintf(label.text, sizeof label.text, "; did you mean '%.70s'?", suggestion->best.text);
    return label;
}

size_t text_escape(char *to, size_t room, const char *text, bool json)
{
    size_t used = 0;
    for (struct bytes rest = {(const uint8_t *)text, strlen(text)}; rest.len && used + 8 <= room;) {
        size_t length = utf8_length(rest);
        uint8_t first = rest.data[0];
        bool control = first < 0x20 || first == 0x7f || (length == 2 && first == 0xc2 && rest.data[1] < 0xa0);
        if (json && (!length || control)) {
            used += (size_t)snprintf(to + used, 7, "\\u%04x", length ? rest.data[length - 1] : 0xfffd);
        } else if (!length || control) {
            used += (size_t)snprintf(to + used, 5, "\\x%02x", first);
            length = 1;
        } else {
            if (json && (first == '"' || first == '\\'))
                to[used++] = '\\';
            memcpy(to + used, rest.data, length);
            used += length;
        }
        rest = bytes_skip(rest, size_max(length, 1));
    }
    to[used] = 0;
    return used;
}

struct label age_label(mono_ms age)
{
    struct label label;
    long long seconds = mono_max(age, 0) / 1000;
    if (seconds < 60)
        snprintf(label.text, sizeof label.text, "%llds", seconds);
    else if (seconds < 3600)
        snprintf(label.text, sizeof label.text, "%lldm %llds", seconds / 60, seconds % 60);
    else if (seconds < 86400)
        snprintf(label.text, sizeof label.text, "%lldh %lldm", seconds / 3600, seconds / 60 % 60);
    else
        snprintf(label.text, sizeof label.text, "%lldd %lldh", seconds / 86400, seconds / 3600 % 24);
    return label;
}

struct label size_label(uint64_t size)
{
    static const char *const names[] = {"B", "KiB", "MiB", "GiB", "TiB"};
    struct label label;
    double value = (double)size;
    size_t unit = 0;
    for (; value >= 1024 && unit + 1 < COUNT_OF(names); unit++)
        value /= 1024;
    snprintf(label.text, sizeof label.text, "%.*f %s", unit && value < 10, value, names[unit]);
    return label;
}
