/* Reading field values by their type. Each reader is false for a length that the type cannot have. */
#pragma once

#include "weir/wire/element/element.h"

/* Reduced sizes are fine, and so are oversize ones whose value fits 64 bits. */
static inline bool value_unsigned(struct bytes value, uint64_t *number)
{
    *number = load_uint(value);
    return value.len && (value.len <= 8 || bytes_all_zero((struct bytes){value.data, value.len - 8}));
}

bool value_signed(struct bytes value, int64_t *number);
bool value_float(struct bytes value, double *number);

/* Time since 1970 in the type's own unit, although microseconds and nanoseconds travel as NTP time. */
bool value_time(enum element_type type, struct bytes value, uint64_t *number);

/* Of any of the time types; 0 if it cannot be read. */
uint64_t value_milliseconds(enum element_type type, struct bytes value);

/* The number that stands on the wire for such a time. */
uint64_t time_to_wire(enum element_type type, uint64_t time);

/* Without the zero bytes that fill a fixed-length string. */
struct bytes value_string(struct bytes value);

/* Puts '?' in place of each byte that is no part of well-formed UTF-8, and says whether there was one. The
 * length stays, and with it every length around the value. */
bool value_fix_utf8(uint8_t *text, size_t length);
