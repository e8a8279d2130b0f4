/* Parses the link, IP and UDP headers of captured frames, and reassembles IP fragments. */
#include "weir/wire/capture/packet.h"

#include <assert.h>
#include <netinet/in.h>
#include <pcap/dlt.h>
#include <stdlib.h>

enum { PAYLOAD_MAX = 65535, REASSEMBLIES_MAX = 256, REASSEMBLY_TIMEOUT_MS = 30000 };

/* An IP packet's payload, which may be one fragment of a larger one. */
struct ip_payload {
    struct fragment_key {
        struct ip_address source, destination;
        uint32_t id;
    } key;
    uint8_t protocol;
    size_t offset; /* where this fragment starts in the whole payload, in bytes */
    bool more_fragments;
    struct cursor cursor;
};

/* A fragmented IP payload that is being put back together. */
struct reassembly {
    struct list node;
    struct fragment_key key;
    mono_ms started;
    size_t total;                   /* the whole length; 0 until the last fragment has come */
    bool have[PAYLOAD_MAX / 8 + 1]; /* one flag for every eight bytes, the unit of fragment offsets */
    uint8_t data[PAYLOAD_MAX];
};

static const struct link_header {
    int link_type;
    int type_offset; /* where the EtherType is; -1 if there is none and IP always follows */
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
    list_init(&reader->reassemblies);
    return find_link_header(link_type) != NULL;
}

/* Moves past the link header and any VLAN tags. Returns true if at least one byte of an IP packet follows. */
static bool skip_link_header(int link_type, struct cursor *frame)
{
    const struct link_header *link = find_link_header(link_type);
    assert(link); /* packet_reader_init has accepted the link type */
    struct bytes header = cursor_take(frame, link->length);
    if (frame->failed || link->type_offset < 0)
        return frame->rest.len > 0;
    uint16_t type = load_u16(header.data + link->type_offset);
    while (type == 0x8100 || type == 0x88a8 || type == 0x9100) { /* 802.1Q, 802.1ad and older QinQ tags */
        cursor_u16(frame);                                       /* priority and VLAN ID */
        type = cursor_u16(frame);
    }
    return (type == 0x0800 || type == 0x86dd) && frame->rest.len; /* IPv4 or IPv6 */
}

/* Parses an IPv4 header (RFC 791), and returns false if it is incomplete. If only the payload is cut short,
 * it returns true and `frame` has failed. */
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
    ip->more_fragments = fragment & 0x2000;
    ip->cursor = cursor_over(cursor_take(frame, load_u16(header.data + 2) - header_len));
    return true;
}

/* Does the same for an IPv6 header and its extension headers (RFC 8200). */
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
        cursor_u8(rest); /* reserved */
        uint16_t fragment = cursor_u16(rest);
        ip->offset = fragment & 0xfff8U;
        ip->more_fragments = fragment & 1;
        ip->key.id = cursor_u32(rest);
    }
    return !rest->failed;
}

static void abandon(struct packet_reader *reader, struct reassembly *reassembly)
{
    list_remove(&reassembly->node);
    free(reassembly);
    reader->reassembly_count--;
    reader->abandoned++;
}

/* While it searches, it abandons the oldest reassemblies if they have timed out or there are too many.
 * Returns NULL if there is no memory for a new one. */
static struct reassembly *find_or_start_reassembly(struct packet_reader *reader,
                                                   const struct fragment_key *key, mono_ms now)
{
    LIST_EACH (reassembly, &reader->reassemblies, struct reassembly, node) {
        if (now - reassembly->started > REASSEMBLY_TIMEOUT_MS || reader->reassembly_count > REASSEMBLIES_MAX)
            abandon(reader, reassembly);
        else if (memcmp(&reassembly->key, key, sizeof *key) == 0)
            return reassembly;
    }
    struct reassembly *reassembly = calloc(1, sizeof *reassembly);
    if (!reassembly)
        return NULL;
    reassembly->key = *key;
    reassembly->started = now;
    list_append(&reader->reassemblies, &reassembly->node);
    reader->reassembly_count++;
    return reassembly;
}

/* Stores a fragment. Returns true if it completes its datagram, which `ip` then holds. A fragment with an
 * impossible length is ignored. */
static bool reassemble(struct packet_reader *reader, struct ip_payload *ip, mono_ms now)
{
    struct bytes piece = ip->cursor.rest;
    size_t end = ip->offset + piece.len;
    bool valid = end <= PAYLOAD_MAX && !(ip->more_fragments && piece.len % 8);
    struct reassembly *reassembly = valid ? find_or_start_reassembly(reader, &ip->key, now) : NULL;
    if (!reassembly)
        return false;
    memcpy(reassembly->data + ip->offset, piece.data, piece.len);
    memset(reassembly->have + ip->offset / 8, true, (piece.len + 7) / 8);
    if (!ip->more_fragments)
        reassembly->total = end;
    if (!reassembly->total || memchr(reassembly->have, false, (reassembly->total + 7) / 8))
        return false;
    list_remove(&reassembly->node);
    reader->reassembly_count--;
    reader->finished = reassembly;
    ip->cursor = cursor_over((struct bytes){reassembly->data, reassembly->total});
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
    if (reader->link_type == DLT_LINUX_SLL2) /* the only link header that names the interface */
        ip_set_zone(&ip.key.source, load_u32(frame.data + 4));
    if ((ip.offset || ip.more_fragments) && !reassemble(reader, &ip, now))
        return FRAME_FRAGMENT;

    datagram->source = (struct endpoint){ip.key.source, cursor_u16(&ip.cursor)};
    cursor_u16(&ip.cursor);                 /* destination port */
    size_t length = cursor_u16(&ip.cursor); /* includes the 8 bytes of the UDP header */
    cursor_u16(&ip.cursor);                 /* checksum */
    datagram->payload = cursor_take(&ip.cursor, length - 8);
    return ip.cursor.failed ? FRAME_CUT : FRAME_DATAGRAM;
}

void packet_reader_finish(struct packet_reader *reader)
{
    LIST_EACH (reassembly, &reader->reassemblies, struct reassembly, node)
        abandon(reader, reassembly);
    free(reader->finished);
    reader->finished = NULL;
}
