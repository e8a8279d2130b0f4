/* Makes records independent of the message that brought them, whose header will not survive: times
 * relative to it become absolute, and NetFlow becomes valid IPFIX. */
#pragma once

#include "weir/wire/protocol/message.h"
#include "weir/wire/record/transform.h"

/* The context in which a conversion's recipe runs. */
struct conversion_clock {
    const struct header *header;
    uint64_t boot_ms; /* from the exporter's options records */
};

/* Whether knowing the exporter's boot time changes the conversion of an IPFIX layout. */
bool conversion_wants_boot_time(const struct layout *layout);

/* NULL without memory. */
struct transform *conversion_new(struct layout *layout, enum version version, bool boot_time_known);

/* NetFlow v5 as a template. With `sampled`, records also carry the rate from the header. */
struct layout *netflow5_layout(void);
struct transform *netflow5_conversion_new(struct layout *layout, bool sampled);

static inline uint32_t netflow5_interval(uint16_t sampling)
{
    return sampling & 0x3fffU;
}

/* The same rate as an options record, the only place where nfcapd looks for it. The mode is left out,
 * since nfcapd 1.7.1 ignores a rate that comes with one. */
enum { NETFLOW5_RATE_LEN = 8 };
struct layout *netflow5_rate_layout(void);
void netflow5_rate_write(const struct header *header, uint8_t *to);
