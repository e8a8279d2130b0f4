/* Values as a policy writes them, checked against the type of their field. */
#pragma once

#include "weir/policy/field/field_name.h"

/* A value of an unsigned, time, boolean or MAC field, or a number for one of unknown type. Protocols
 * and TCP flags may go by name. */
MUST_USE bool literal_unsigned(const struct field_name *field, const char *text, uint64_t *value,
                               struct problem *problem);
MUST_USE bool literal_signed(const struct field_name *field, const char *text, int64_t *value,
                             struct problem *problem);
MUST_USE bool literal_float(const char *text, double *value, struct problem *problem);

/* Appends the bytes of "0x0102..."; false if the text is not of that form. */
MUST_USE bool literal_octets(const char *text, struct buffer *out);
