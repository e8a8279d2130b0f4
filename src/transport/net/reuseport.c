/* The hash that maps a peer's address to a socket, once in C and once in classic BPF. The two must agree. */
#include "weir/transport/net/reuseport.h"

#include <assert.h>
#include <linux/filter.h>
#include <sys/socket.h>

#define HASH_MULTIPLIER 0x9e3779b1U

/* The third word of an IPv6 address is left out, so that 192.0.2.1 and ::ffff:192.0.2.1 have the same
 * hash. */
size_t reuseport_index(const struct ip_address *address, size_t count)
{
    assert(count > 0);
    const uint8_t *bytes = address->bytes;
    uint32_t sum = load_u32(bytes) + load_u32(bytes + 4) + load_u32(bytes + 12);
    return (sum * HASH_MULTIPLIER >> 16) % count;
}

/* The program's offsets count from a datagram's payload, or with SKF_NET_OFF from the IP header. It reads the
 * address family, loads the IPv4 address or sums three words of the IPv6 address, and hashes that. */
bool reuseport_attach(int fd, struct reuseport_group reuseport)
{
    assert(reuseport.index == 0 && reuseport.count > 1);
    bool proxy = reuseport.by_proxy_header;
    uint32_t network = (uint32_t)SKF_NET_OFF, family = proxy ? 13 : network, ipv6_family = proxy ? 2 : 6;
    uint32_t ipv4 = proxy ? 16 : network + 12, ipv6 = proxy ? 16 : network + 8;
    struct sock_filter program[] = {
        BPF_STMT(BPF_LD | BPF_B | BPF_ABS, family),
        BPF_STMT(BPF_ALU | BPF_RSH | BPF_K, 4),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, ipv6_family, 2, 0),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, ipv4),
        BPF_STMT(BPF_JMP | BPF_JA, 7),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, ipv6),
        BPF_STMT(BPF_MISC | BPF_TAX, 0),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, ipv6 + 4),
        BPF_STMT(BPF_ALU | BPF_ADD | BPF_X, 0),
        BPF_STMT(BPF_MISC | BPF_TAX, 0),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, ipv6 + 12),
        BPF_STMT(BPF_ALU | BPF_ADD | BPF_X, 0),
        BPF_STMT(BPF_ALU | BPF_MUL | BPF_K, HASH_MULTIPLIER),
        BPF_STMT(BPF_ALU | BPF_RSH | BPF_K, 16),
        BPF_STMT(BPF_ALU | BPF_MOD | BPF_K, (uint32_t)reuseport.count),
        BPF_STMT(BPF_RET | BPF_A, 0),
    };
    struct sock_fprog filter = {COUNT_OF(program), program};
    return setsockopt(fd, SOL_SOCKET, SO_ATTACH_REUSEPORT_CBPF, &filter, sizeof filter) == 0;
}
