/* Parses the values that a policy writes, and checks them against the type of their field. A function that
 * takes a `problem` describes the mistake there when it returns false. */
#pragma once

#include "weir/policy/field/field_name.h"

/* Parses a value of an unsigned, time, boolean or MAC field, or a number for a field of unknown type.
 * Protocols and TCP flags may be given by name. True is 1 and false is 2, as on the wire. */
MUST_USE bool literal_unsigned(const struct field_name *field, const char *text, uint64_t *value,
                               struct problem *problem);

/* Parses an integer that must fit the field's signed type. */
MUST_USE bool literal_signed(const struct field_name *field, const char *text, int64_t *value,
                             struct problem *problem);

/* Parses a finite floating-point number. */
MUST_USE bool literal_float(const char *text, double *value, struct problem *problem);

/* Appends the bytes that a text like "0x0102" stands for. For any other text it appends nothing and returns
 * false. */
MUST_USE bool literal_octets(const char *text, struct buffer *out);
