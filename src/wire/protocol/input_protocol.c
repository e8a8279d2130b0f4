/* The table of the protocols that a listener accepts. */
#include "weir/wire/protocol/input_protocol.h"

#include <assert.h>

/* Each protocol is defined in its own file in input/. */
extern const struct input_protocol input_ipfix, input_netflow9, input_netflow5;

/* The table is searched in order for each message, so the most common protocol comes first. */
static const struct input_protocol *const protocols[] = {
    &input_ipfix,
    &input_netflow9,
    &input_netflow5,
};

const struct input_protocol *input_protocol_identify(const uint8_t *start)
{
    for (size_t i = 0; i < COUNT_OF(protocols); i++) {
        assert(!protocols[i]->templates != !protocols[i]->decode);
        if (protocols[i]->identify(start))
            return protocols[i];
    }
    return NULL;
}

const struct input_protocol *input_protocol_of(uint32_t version)
{
    for (size_t i = 0; i < COUNT_OF(protocols); i++)
        if (protocols[i]->version == version)
            return protocols[i];
    return NULL;
}
