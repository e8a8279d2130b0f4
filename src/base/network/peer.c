/* Describes an exporter for log lines. */
#include "weir/base/network/peer.h"

void peer_describe(struct buffer *out, const char *listener, const struct peer *peer)
{
    buffer_put_text(out, listener);
    if (peer->endpoint.address.len)
        buffer_printf(out, ", exporter %s", endpoint_label(&peer->endpoint).text);
    if (peer->names.len)
        buffer_printf(out, " (%s)", (const char *)peer->names.data);
}
