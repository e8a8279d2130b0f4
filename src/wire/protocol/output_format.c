/* The names and traits of the output formats. */
#include "weir/wire/protocol/output_format.h"

#include <assert.h>

const char *const output_format_names[FORMAT_COUNT + 1] = {
#define X(id, name, traits) [id] = (name),
    OUTPUT_FORMATS(X)
#undef X
};

static const unsigned format_traits[FORMAT_COUNT] = {
#define X(id, name, traits) [id] = (traits),
    OUTPUT_FORMATS(X)
#undef X
};

bool format_has(enum output_format format, enum format_trait trait)
{
    assert(format < FORMAT_COUNT);
    return format_traits[format] & trait;
}
