/* Parses a PROXY header, version 2. It has a signature, a command, an address family and a length, and then
 * the source and destination addresses and the source and destination ports. */
#include "weir/transport/net/proxy_header.h"

enum { VERSION_2_LOCAL = 0x20, VERSION_2_PROXY = 0x21, FAMILY_NONE = 0, FAMILY_IPV4, FAMILY_IPV6 };

static const uint8_t signature[] = {'\r', '\n', '\r', '\n', 0, '\r', '\n', 'Q', 'U', 'I', 'T', '\n'};

size_t proxy_header_length(struct bytes data)
{
    if (data.len && memcmp(data.data, signature, size_min(data.len, sizeof signature)) != 0)
        return 0;
    return PROXY_FIXED_LEN + (data.len < PROXY_FIXED_LEN ? 0 : load_u16(data.data + 14));
}

bool proxy_header_read(struct bytes header, struct endpoint *from)
{
    struct cursor cursor = cursor_over(header);
    cursor_take(&cursor, sizeof signature);
    uint8_t command = cursor_u8(&cursor), family = cursor_u8(&cursor) >> 4;
    cursor_u16(&cursor);
    if (command == VERSION_2_LOCAL || (command == VERSION_2_PROXY && family == FAMILY_NONE))
        return !cursor.failed;
    struct bytes address = cursor_take(&cursor, family == FAMILY_IPV4 ? 4 : 16);
    cursor_take(&cursor, address.len);
    uint16_t port = cursor_u16(&cursor);
    cursor_u16(&cursor);
    if (cursor.failed || command != VERSION_2_PROXY || family > FAMILY_IPV6)
        return false;
    *from = (struct endpoint){ip_unmapped(address), port};
    return true;
}

bool proxy_header_remove(struct bytes *datagram, struct endpoint *from)
{
    size_t length = proxy_header_length(*datagram);
    if (!length || length > datagram->len || !proxy_header_read((struct bytes){datagram->data, length}, from))
        return false;
    *datagram = bytes_skip(*datagram, length);
    return true;
}
