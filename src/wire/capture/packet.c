#include "weir/wire/capture/packet.h"

#include <netinet/in.h>
#include <pcap/dlt.h>
#include <stdlib.h>

enum { PAYLOAD_MAX = 65535, PARTIALS_MAX = 256, PARTIAL_LIFETIME_MS = 30000 };

/* An IP packet's payload, which may be one fragment of a larger one. */
struct ip_payload {
    struct fragment_key {
        struct ip_address source, destination;
        uint32_t id;
    } key;
    uint8_t protocol;
    size_t offset;
    bool more;
    struct cursor cursor;
};

struct partial {
    struct list node;
    struct fragment_key key;
    mono_ms started;
    size_t total;                   /* known from the last fragment */
    bool have[PAYLOAD_MAX / 8 + 1]; /* fragments come in units of eight bytes */
    uint8_t data[PAYLOAD_MAX];
};

static const struct link_header {
    int link_type;
    int type_offset; /* of the EtherType; -1 if IP follows in any case */
    size_t length;
} link_headers[] = {
    {DLT_EN10MB, 12, 14}, {DLT_LINUX_SLL, 14, 16}, {DLT_LINUX_SLL2, 0, 20}, {DLT_NULL, -1, 4},
    {DLT_LOOP, -1, 4},    {DLT_RAW, -1, 0},        {DLT_IPV4, -1, 0},       {DLT_IPV6, -1, 0},
};

static const struct link_header *find_link_header(int link_type)
{
    for (size_t i = 0; i < COUNT_OF(link_headers); i++)
        if (link_headers[i].link_type == link_type)
            return &link_headers[i];
    return NULL;
}

bool packet_reader_init(struct packet_reader *reader, int link_type)
{
    *reader = (struct packet_reader){.link_type = link_type};
    list_init(&reader->partials);
    return find_link_header(link_type) != NULL;
}

static bool skip_link_header(int link_type, struct cursor *frame)
{
    const struct link_header *link = find_link_header(link_type);
    struct bytes header = cursor_take(frame, link->length);
    if (frame->failed || link->type_offset < 0)
        return frame->rest.len > 0;
    uint16_t type = load_u16(header.data + link->type_offset);
    while (type == 0x8100 || type == 0x88a8 || type == 0x9100) { /* VLAN tags */
        cursor_u16(frame);
        type = cursor_u16(frame);
    }
    return (type == 0x0800 || type == 0x86dd) && frame->rest.len;
}

static bool read_ipv4(struct cursor *frame, struct ip_payload *ip)
{
    size_t header_len = (size_t)(frame->rest.data[0] & 15) * 4;
    struct bytes header = cursor_take(frame, header_len);
    if (header.len < 20)
        return false;
    uint16_t fragment = load_u16(header.data + 6);
    ip->key.source = ip_from_bytes((struct bytes){header.data + 12, 4});
    ip->key.destination = ip_from_bytes((struct bytes){header.data + 16, 4});
    ip->key.id = load_u16(header.data + 4);
    ip->protocol = header.data[9];
    ip->offset = (size_t)(fragment & 0x1fff) * 8;
    ip->more = fragment & 0x2000;
    ip->cursor = cursor_over(cursor_take(frame, load_u16(header.data + 2) - header_len));
    return true;
}

static bool read_ipv6(struct cursor *frame, struct ip_payload *ip)
{
    struct bytes header = cursor_take(frame, 40);
    if (frame->failed)
        return false;
    ip->key.source = ip_from_bytes((struct bytes){header.data + 8, 16});
    ip->key.destination = ip_from_bytes((struct bytes){header.data + 24, 16});
    ip->protocol = header.data[6];
    ip->cursor = cursor_over(cursor_take(frame, load_u16(header.data + 4)));

    struct cursor *rest = &ip->cursor;
    while (rest->rest.len && (ip->protocol == IPPROTO_HOPOPTS || ip->protocol == IPPROTO_ROUTING ||
                              ip->protocol == IPPROTO_DSTOPTS)) {
        ip->protocol = cursor_u8(rest);
        cursor_take(rest, (size_t)cursor_u8(rest) * 8 + 6);
    }
    if (ip->protocol == IPPROTO_FRAGMENT) {
        ip->protocol = cursor_u8(rest);
        cursor_u8(rest);
        uint16_t fragment = cursor_u16(rest);
        ip->offset = fragment & 0xfff8U;
        ip->more = fragment & 1;
        ip->key.id = cursor_u32(rest);
    }
    return !rest->failed;
}

static void abandon(struct packet_reader *reader, struct partial *partial)
{
    list_remove(&partial->node);
    free(partial);
    reader->partial_count--;
    reader->abandoned++;
}

static struct partial *find_partial(struct packet_reader *reader, const struct fragment_key *key, mono_ms now)
{
    LIST_EACH (partial, &reader->partials, struct partial, node) {
        if (now - partial->started > PARTIAL_LIFETIME_MS || reader->partial_count > PARTIALS_MAX)
            abandon(reader, partial);
        else if (memcmp(&partial->key, key, sizeof *key) == 0)
            return partial;
    }
    struct partial *partial = calloc(1, sizeof *partial);
    if (!partial)
        return NULL;
    partial->key = *key;
    partial->started = now;
    list_append(&reader->partials, &partial->node);
    reader->partial_count++;
    return partial;
}

/* True when this fragment completes its datagram, which `ip` then holds. */
static bool reassemble(struct packet_reader *reader, struct ip_payload *ip, mono_ms now)
{
    struct bytes piece = ip->cursor.rest;
    size_t end = ip->offset + piece.len;
    bool valid = end <= PAYLOAD_MAX && !(ip->more && piece.len % 8);
    struct partial *partial = valid ? find_partial(reader, &ip->key, now) : NULL;
    if (!partial)
        return false;
    memcpy(partial->data + ip->offset, piece.data, piece.len);
    memset(partial->have + ip->offset / 8, true, (piece.len + 7) / 8);
    if (!ip->more)
        partial->total = end;
    if (!partial->total || memchr(partial->have, false, (partial->total + 7) / 8))
        return false;
    list_remove(&partial->node);
    reader->partial_count--;
    reader->finished = partial;
    ip->cursor = cursor_over((struct bytes){partial->data, partial->total});
    return true;
}

enum frame_result packet_read(struct packet_reader *reader, struct bytes frame, mono_ms now,
                              struct datagram *datagram)
{
    free(reader->finished);
    reader->finished = NULL;

    struct cursor cursor = cursor_over(frame);
    struct ip_payload ip = {0};
    if (!skip_link_header(reader->link_type, &cursor))
        return FRAME_OTHER;
    unsigned version = cursor.rest.data[0] >> 4;
    bool is_ip = version == 4 ? read_ipv4(&cursor, &ip) : version == 6 && read_ipv6(&cursor, &ip);
    if (!is_ip || ip.protocol != IPPROTO_UDP)
        return FRAME_OTHER;
    if (cursor.failed)
        return FRAME_CUT;
    if ((ip.offset || ip.more) && !reassemble(reader, &ip, now))
        return FRAME_FRAGMENT;

    datagram->source = (struct endpoint){ip.key.source, cursor_u16(&ip.cursor)};
    cursor_u16(&ip.cursor);
    size_t length = cursor_u16(&ip.cursor);
    cursor_u16(&ip.cursor);
    datagram->payload = cursor_take(&ip.cursor, length - 8);
    return ip.cursor.failed ? FRAME_CUT : FRAME_DATAGRAM;
}

void packet_reader_finish(struct packet_reader *reader)
{
    LIST_EACH (partial, &reader->partials, struct partial, node)
        abandon(reader, partial);
    free(reader->finished);
    reader->finished = NULL;
}
