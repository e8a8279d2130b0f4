/* Decodes field values by their type (RFC 7011 section 6). The functions that store a number return false if
 * the value has a length that its type cannot have. */
#pragma once

#include "weir/wire/element/element.h"

/* Accepts reduced-size encoding (RFC 7011 section 6.2), and also a field of more than 8 bytes if its value
 * fits in 64 bits. */
static inline bool value_unsigned(struct bytes value, uint64_t *number)
{
    *number = load_uint(value);
    return value.len && (value.len <= 8 || bytes_all_zero((struct bytes){value.data, value.len - 8}));
}

/* Accepts 1 to 8 bytes, and extends the sign of a reduced-size value. */
bool value_signed(struct bytes value, int64_t *number);

/* Accepts 4 or 8 bytes. */
bool value_float(struct bytes value, double *number);

/* Gives the time since 1970 in the type's own unit. That includes the microsecond and nanosecond types, which
 * are NTP timestamps on the wire. */
bool value_time(enum element_type type, struct bytes value, uint64_t *number);

/* Returns a value of any time type as milliseconds since 1970, or 0 if it cannot be read. */
uint64_t value_milliseconds(enum element_type type, struct bytes value);

/* Reverses value_time: returns the number that encodes `time`, which is in the type's own unit. */
uint64_t time_to_wire(enum element_type type, uint64_t time);

/* Returns a string without the zero bytes that pad it to the fixed length of its field. */
struct bytes value_string(struct bytes value);

/* Replaces each byte that is not part of well-formed UTF-8 with '?', and returns whether it replaced any. The
 * length does not change, so the lengths of the enclosing list, set and message stay correct. */
bool value_fix_utf8(uint8_t *text, size_t length);
