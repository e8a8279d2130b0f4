/* Parses and formats the short values that people type and read, such as numbers, durations and sizes. It
 * also escapes text, and suggests corrections for mistyped words. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/base/clock.h"
#include "weir/base/problem.h"
#include "weir/base/text_file.h"

/* A short string that is returned by value, so that `size_label(n).text` can be a printf argument. */
struct label {
    char text[96];
};

/* Copies `text` into a label, and cuts it short if it does not fit. */
static inline struct label label_of(const char *text)
{
    struct label label = {""};
    memcpy(label.text, text, strnlen(text, sizeof label.text - 1));
    return label;
}

/* Returns the ending for a noun that follows `count`: "s" or "". */
static inline const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

/* Parses a decimal number, or a hexadecimal one after 0x. The number must be the whole string, without a
 * sign. */
MUST_USE bool text_to_u64(const char *text, uint64_t *value);

/* Parses a number with a unit, such as "500ms" or "1.5 hours". Only "0" needs no unit. */
MUST_USE bool text_to_duration(const char *text, mono_ms *value, struct problem *problem);

/* Parses a number of bytes with an optional unit, such as "1400", "64KiB" or "10 GB". */
MUST_USE bool text_to_size(const char *text, uint64_t *value, struct problem *problem);

/* Formats a duration exactly, in the largest unit that divides it: "90s", "2h". */
struct label duration_label(mono_ms duration);

/* Formats a duration roughly, for people to read: "3h 5m". A negative age is shown as "0s". */
struct label age_label(mono_ms age);

/* Formats a number of bytes roughly, for people to read: "1.5 GiB". */
struct label size_label(uint64_t size);

/* Returns how many bytes of white space `text` starts with. No-break and zero-width spaces count too, because
 * text that is copied from web pages has them. */
size_t text_blank_length(const char *text);

/* Removes the same kinds of white space from both ends, in place. Returns the new start of the text. */
char *text_trim(char *text);

/* Returns whether `text` starts with a typographic quotation mark, as word processors insert them. */
bool text_has_curly_quote(const char *text);

/* Returns whether `text` starts with a # that opens a comment. A spreadsheet's error value, such as #N/A, is
 * not a comment. */
bool text_is_comment(const char *text);

/* Returns the length of the UTF-8 character that `bytes` starts with, or 0 if that character is ill-formed.
 * `bytes` must not be empty. */
size_t utf8_length(struct bytes bytes);

/* Copies as much of `text` as fits in `room` bytes, adds a NUL, and returns the length without the NUL.
 * Control characters and ill-formed UTF-8 become \xHH. With `json`, the text is escaped for the inside of a
 * JSON string instead. */
size_t text_escape(char *to, size_t room, const char *text, bool json);

/* Finds the known word that is nearest to a mistyped one. Set `typed` in a zeroed struct, call
 * suggestion_offer for every known word, and then call suggestion_label. */
struct suggestion {
    const char *typed;
    struct label best;
    size_t distance; /* the number of edits between `typed` and `best` */
};

/* Keeps a copy of `candidate` if it is near the typed word, and nearer than every earlier candidate. */
void suggestion_offer(struct suggestion *suggestion, const char *candidate);

/* Returns "; did you mean 'x'?" for the end of a message, or "" if no candidate was near. */
struct label suggestion_label(const struct suggestion *suggestion);
