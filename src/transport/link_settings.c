/* The operations that are the same for the links of all transports. */
#include "weir/transport/link_settings.h"

#include <stdarg.h>
#include <stdio.h>

void link_break(struct link *link, const char *format, ...)
{
    if (link->broken)
        return;
    link->broken = true;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(link->why.text, sizeof link->why.text, format, arguments);
    va_end(arguments);
}
