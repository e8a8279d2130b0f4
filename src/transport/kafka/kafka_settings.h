/* What the Kafka transport needs to know, and what it can tell of that offline. */
#pragma once

#include "weir/base/network/properties.h"
#include "weir/base/network/url.h"
#include "weir/transport/name_list.h"

struct kafka_settings {
    const struct url *url;
    bool consumes;
    bool observes; /* it consumes in a group of its own, and commits nothing */
    struct bytes properties;
    const struct credentials *credentials; /* NULL without TLS */
    const char *name;             /* that every broker's certificate must carry; if empty, its own host */
    struct name_list allow_names; /* if there are any, in place of that */
    size_t worker;
};
