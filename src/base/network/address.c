/* Parses, formats and stores IP addresses, and turns prefixes into ranges for address sets. */
#include "weir/base/network/address.h"

#include <arpa/inet.h>
#include <stdio.h>

struct ip_address ip_from_bytes(struct bytes bytes)
{
    struct ip_address address = {.len = (uint16_t)bytes.len};
    memcpy(address.bytes, bytes.data, bytes.len);
    return address;
}

static bool is_link_local(const struct ip_address *address)
{
    return address->len == 16 && (load_u16(address->bytes) & 0xffc0) == 0xfe80;
}

/* An index above 65535 starts again at 1, so that the zone is never 0. */
void ip_set_zone(struct ip_address *address, uint32_t interface_index)
{
    if (interface_index && is_link_local(address))
        address->zone = (uint16_t)((interface_index - 1) % UINT16_MAX + 1);
}

bool ip_parse(const char *text, struct ip_address *address)
{
    *address = (struct ip_address){.len = strchr(text, ':') ? 16 : 4};
    return inet_pton(address->len == 4 ? AF_INET : AF_INET6, text, address->bytes) == 1;
}

bool ip_is_loopback(const struct ip_address *address)
{
    if (address->len == 4)
        return address->bytes[0] == 127;
    return address->len == 16 && ip_number(ip_bytes(address)) == 1;
}

bool ip_overlaps(const struct ip_address *a, const struct ip_address *b)
{
    return a->len == b->len && (memcmp(a->bytes, b->bytes, a->len) == 0 || bytes_all_zero(ip_bytes(a)) ||
                                bytes_all_zero(ip_bytes(b)));
}

struct label ip_label(const struct ip_address *address)
{
    struct label label = {"unknown"};
    if (address->len)
        inet_ntop(address->len == 4 ? AF_INET : AF_INET6, address->bytes, label.text, sizeof label.text);
    return label;
}

struct label ip_zoned_label(const struct ip_address *address)
{
    struct label label = ip_label(address);
    size_t len = strlen(label.text);
    if (address->zone)
        snprintf(label.text + len, sizeof label.text - len, "%%%u", address->zone);
    return label;
}

struct label endpoint_label(const struct endpoint *endpoint)
{
    struct label label, address = ip_zoned_label(&endpoint->address);
    if (!endpoint->port)
        return address;
    snprintf(label.text, sizeof label.text, endpoint->address.len == 16 ? "[%.52s]:%u" : "%.52s:%u",
             address.text, endpoint->port);
    return label;
}

/* Returns a mask of the lowest `count` bits. */
static uint128 low_bits(size_t count)
{
    return count ? ~(uint128)0 >> (128 - count) : 0;
}

/* Looks for a number such as 010 in an IPv4 address. Some programs read that as eight and others as ten, so
 * it is not accepted. */
static bool has_leading_zero(const char *text)
{
    for (const char *at = text; *at; at++)
        if ((at == text || at[-1] == '.') && at[0] == '0' && at[1] >= '0' && at[1] <= '9')
            return true;
    return false;
}

/* Returns a hint for the end of the error message if the text shows a common mistake, or else "". */
static const char *advice_on(const char *text)
{
    if (text[strspn(text, "0123456789abcdefABCDEF.:/- ")])
        return "";
    if (strchr(text, '-') && strpbrk(text, ".:"))
        return "; in a match, a range is written like 192.0.2.1..192.0.2.9";
    return !strchr(text, ':') && has_leading_zero(text) ? "; write its numbers without leading zeros" : "";
}

bool prefix_parse(const char *text, struct prefix *prefix, struct problem *problem)
{
    char host[INET6_ADDRSTRLEN];
    size_t host_len = strcspn(text, "/");
    struct ip_address address;
    snprintf(host, sizeof host, "%.*s", (int)host_len, text);
    if (host_len >= sizeof host || !ip_parse(host, &address))
        return FAIL(problem, "'%s' is not an IP address or prefix%s", text, advice_on(text));

    uint64_t bits = address.len * 8ULL, length = bits;
    if (text[host_len] && (!text_to_u64(text + host_len + 1, &length) || length > bits))
        return FAIL(problem, "the prefix length of '%s' must be 0 to %u%s", text, (unsigned)bits,
                    strchr(text + host_len, '.') ? ", not a netmask" : "");
    if (ip_number(ip_bytes(&address)) & low_bits(bits - length)) {
        ip_keep_prefix(address.bytes, address.len, length);
        return FAIL(problem, "'%s' has host bits set; write %s/%u for the network or %s for the host", text,
                    ip_label(&address).text, (unsigned)length, host);
    }
    *prefix = (struct prefix){address, (uint16_t)(bits - length)};
    return true;
}

bool address_set_add(struct address_set *set, const char *text, struct problem *problem)
{
    struct prefix prefix;
    if (!prefix_parse(text, &prefix, problem))
        return false;
    uint128 first = ip_number(ip_bytes(&prefix.address));
    range_set_add(prefix.address.len == 4 ? &set->v4 : &set->v6, first, first | low_bits(prefix.host_bits));
    return true;
}

void address_set_seal(struct address_set *set, struct arena *arena)
{
    range_set_seal(&set->v4, arena);
    range_set_seal(&set->v6, arena);
}

/* A stored link-local address has ZONE_MARK at this offset if its zone follows. */
enum { ZONE_OFFSET = 4, ZONE_MARK = 0xffff };

bool ip_can_be_stored(const struct ip_address *address)
{
    return !address->zone || (is_link_local(address) && !load_u32(address->bytes + ZONE_OFFSET));
}

void ip_put(struct buffer *out, const struct ip_address *address)
{
    struct ip_address stored = *address;
    if (address->zone && ip_can_be_stored(address))
        store_u32(stored.bytes + ZONE_OFFSET, (uint32_t)ZONE_MARK << 16 | address->zone);
    buffer_put_uint(out, 1, stored.len);
    buffer_put(out, stored.bytes, stored.len);
}

struct ip_address ip_take(struct cursor *cursor)
{
    struct bytes bytes = cursor_take(cursor, cursor_u8(cursor));
    struct ip_address address =
        bytes.len == 4 || bytes.len == 16 ? ip_from_bytes(bytes) : (struct ip_address){0};
    if (is_link_local(&address) && load_u16(address.bytes + ZONE_OFFSET) == ZONE_MARK) {
        address.zone = load_u16(address.bytes + ZONE_OFFSET + 2);
        store_u32(address.bytes + ZONE_OFFSET, 0);
    }
    return address;
}

struct ip_address ip_unmapped(struct bytes bytes)
{
    return ip_from_bytes(bytes.len == 16 && ip_number(bytes) >> 32 == 0xffff ? bytes_skip(bytes, 12) : bytes);
}
