/* IP addresses, endpoints and sets of prefixes. */
#pragma once

#include "weir/base/range_set.h"
#include "weir/base/text.h"

/* Unused bytes are zero, so both structs can be compared and hashed whole. */
struct ip_address {
    uint8_t bytes[16];
    uint16_t len; /* 4, 16, or 0 for no address */
};

struct endpoint {
    struct ip_address address;
    uint16_t port;
};

/* From 4 or 16 bytes. */
struct ip_address ip_from_bytes(struct bytes bytes);

/* The same, but ::ffff:192.0.2.1 comes out as IPv4. */
struct ip_address ip_unmapped(struct bytes bytes);
MUST_USE bool ip_parse(const char *text, struct ip_address *address);
bool ip_is_loopback(const struct ip_address *address);

/* Whether two sockets bound to these would clash; all zeros is the wildcard of its family. */
bool ip_overlaps(const struct ip_address *a, const struct ip_address *b);

struct label ip_label(const struct ip_address *address);
struct label endpoint_label(const struct endpoint *endpoint);

/* In state files: its length in one byte, then its bytes. */
void ip_put(struct buffer *out, const struct ip_address *address);
struct ip_address ip_take(struct cursor *cursor);

static inline struct bytes ip_bytes(const struct ip_address *address)
{
    return (struct bytes){address->bytes, address->len};
}

/* Clears all but the first `bits`. */
static inline void ip_keep_prefix(uint8_t *address, size_t len, size_t bits)
{
    for (size_t i = bits / 8; i < len; i++)
        address[i] &= (uint8_t)(i == bits / 8 ? 0xff00 >> bits % 8 : 0);
}

/* 4 or 16 bytes as one number. */
static inline uint128 ip_number(struct bytes address)
{
    if (address.len == 4)
        return load_u32(address.data);
    return (uint128)load_u64(address.data) << 64 | load_u64(address.data + 8);
}

struct prefix {
    struct ip_address address;
    uint16_t host_bits;
};

/* An address or a prefix. One with host bits set is refused as ambiguous. */
MUST_USE bool prefix_parse(const char *text, struct prefix *prefix, struct problem *problem);

/* The families are apart: ::/0 holds no IPv4 address. */
struct address_set {
    struct range_set v4, v6;
};

MUST_USE bool address_set_add(struct address_set *set, const char *text, struct problem *problem);
void address_set_seal(struct address_set *set, struct arena *arena);

static inline bool address_set_has(const struct address_set *set, struct bytes address)
{
    if (address.len != 4 && address.len != 16)
        return false;
    return range_set_has(address.len == 4 ? &set->v4 : &set->v6, ip_number(address));
}
