/* The general parsers that rows of key tables can name. Each comment gives the type that the parser stores,
 * which must be the type of the member at the row's `offset`. */
#pragma once

#include "config/schema.h"

/* Stores a const char *, which is never empty. */
parse_fn parse_text;

/* Stores a struct text_list with at least one item. */
parse_fn parse_text_list;

/* Stores a struct path_setting. A relative path starts at the loader's folder. The file need not exist. */
parse_fn parse_path;

/* Reads the secret key from the file that the value names, and stores its ANONYMIZE_KEY_LEN bytes. */
parse_fn parse_key_file;

/* Stores a bool, written as true, false, yes, no, on or off. */
parse_fn parse_bool;

/* Stores a whole number as a size_t, and checks it against the row's `min` and `max`. */
parse_fn parse_count;

/* Stores a size such as 64KiB as a size_t. The row's `min` and `max` are in bytes. */
parse_fn parse_size;

/* Stores a duration such as 30s as a mono_ms. The row's `min` and `max` are in milliseconds. */
parse_fn parse_duration;

/* Works like parse_duration, and stores MONO_NEVER for "never". */
parse_fn parse_duration_or_never;

/* Stores, as an int, the index of the value among the row's `choices`. */
parse_fn parse_choice;

/* Stores a struct url. */
parse_fn parse_url;

/* Reads a map into a struct, by the table in the row's `keys`. */
parse_fn parse_nested;
