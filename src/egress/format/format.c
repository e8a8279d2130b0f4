/* The table of output formats. */
#include "egress/format/format.h"

#include <assert.h>

static const struct format_ops *const formats[FORMAT_COUNT] = {
    [FORMAT_IPFIX] = &format_ipfix,
    [FORMAT_NETFLOW9] = &format_netflow9,
    [FORMAT_JSON] = &format_json,
};

const struct format_ops *format_ops_of(enum output_format format)
{
    assert(format < FORMAT_COUNT && formats[format]);
    return formats[format];
}
