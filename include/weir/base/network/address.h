/* IP addresses, endpoints (an address with a port), prefixes and sets of prefixes. */
#pragma once

#include "weir/base/range_set.h"
#include "weir/base/text.h"

/* Unused bytes are zero and there is no padding, so an address or an endpoint can be compared and hashed as a
 * whole. */
struct ip_address {
    uint8_t bytes[16];
    uint16_t len; /* 4, 16, or 0 for no address */
    /* The link of a link-local IPv6 address, or 0. Such an address is unique only on its link (RFC 4007). */
    uint16_t zone;
};

struct endpoint {
    struct ip_address address;
    uint16_t port;
};

/* Makes an address from 4 or 16 bytes in network byte order. */
struct ip_address ip_from_bytes(struct bytes bytes);

/* Works like ip_from_bytes, but turns an IPv4-mapped address such as ::ffff:192.0.2.1 into IPv4. */
struct ip_address ip_unmapped(struct bytes bytes);

/* Gives a link-local IPv6 address the zone of the interface with this index. Other addresses have no zone. */
void ip_set_zone(struct ip_address *address, uint32_t interface_index);

/* Parses an IPv4 or IPv6 address without brackets or a zone. On failure, `address` is overwritten too. */
MUST_USE bool ip_parse(const char *text, struct ip_address *address);

/* Returns whether the address is ::1 or lies in 127.0.0.0/8. */
bool ip_is_loopback(const struct ip_address *address);

/* Returns whether two sockets that are bound to these addresses and to one port would conflict. The all-zero
 * address stands for every address of its family. */
bool ip_overlaps(const struct ip_address *a, const struct ip_address *b);

/* Formats an address without its zone. If there is no address, the result is "unknown". */
struct label ip_label(const struct ip_address *address);

/* Formats an address with any zone, as in "fe80::1%3". */
struct label ip_zoned_label(const struct ip_address *address);

/* Formats an endpoint as "192.0.2.1:4739", "[2001:db8::1]:4739" or "[fe80::1%3]:4739". If the port is 0, the
 * result is the address alone. */
struct label endpoint_label(const struct endpoint *endpoint);

/* Appends an address as state files store it: its length in one byte, and then its bytes. */
void ip_put(struct buffer *out, const struct ip_address *address);

/* Returns whether ip_put keeps all of the address. It stores a zone in the bits 32 to 63, which are zero in a
 * regular link-local address (RFC 4291 2.5.6). If they are in use, the zone is lost. */
bool ip_can_be_stored(const struct ip_address *address);

/* Reads what ip_put wrote. Any length but 4 or 16 gives "no address". */
struct ip_address ip_take(struct cursor *cursor);

static inline struct bytes ip_bytes(const struct ip_address *address)
{
    return (struct bytes){address->bytes, address->len};
}

/* Clears all but the first `bits` bits of an address of `len` bytes. */
static inline void ip_keep_prefix(uint8_t *address, size_t len, size_t bits)
{
    for (size_t i = bits / 8; i < len; i++)
        address[i] &= (uint8_t)(i == bits / 8 ? 0xff00 >> bits % 8 : 0);
}

/* Returns an address of 4 or 16 bytes as one number. */
static inline uint128 ip_number(struct bytes address)
{
    if (address.len == 4)
        return load_u32(address.data);
    return (uint128)load_u64(address.data) << 64 | load_u64(address.data + 8);
}

struct prefix {
    struct ip_address address;
    uint16_t host_bits; /* the bits after the prefix: 8 in an IPv4 /24, and 0 for a single address */
};

/* Parses "ADDRESS" or "ADDRESS/LENGTH". A prefix with host bits set is refused, because it could mean either
 * the network or the host. */
MUST_USE bool prefix_parse(const char *text, struct prefix *prefix, struct problem *problem);

/* A set of addresses, which starts zeroed. The two families are separate: ::/0 contains no IPv4 address. */
struct address_set {
    struct range_set v4, v6;
};

/* Adds an address or a prefix, written as prefix_parse expects it. */
MUST_USE bool address_set_add(struct address_set *set, const char *text, struct problem *problem);

/* Makes the set ready for lookups and moves its memory to `arena`. Call it once, after the last
 * address_set_add, even if that failed. */
void address_set_seal(struct address_set *set, struct arena *arena);

/* Returns whether the set contains the address. A value that is not 4 or 16 bytes long is in no set. */
static inline bool address_set_has(const struct address_set *set, struct bytes address)
{
    if (address.len != 4 && address.len != 16)
        return false;
    return range_set_has(address.len == 4 ? &set->v4 : &set->v6, ip_number(address));
}
