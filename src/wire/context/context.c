/* The words for the parts of a flow's context. */
#include "weir/wire/context/context.h"

const char *rate_source_label(enum rate_source source)
{
    static const char *const labels[] = {
#define X(name, label) label,
        RATE_SOURCES(X)
#undef X
    };
    return labels[source];
}
