#include "weir/transport/net/reuseport.h"

#include <linux/filter.h>
#include <sys/socket.h>

#define HASH_MULTIPLIER 0x9e3779b1U

/* The third word of an IPv6 address is left out, so that an IPv4 address hashes like its mapped form. */
size_t reuseport_index(const struct ip_address *address, size_t count)
{
    const uint8_t *bytes = address->bytes;
    uint32_t sum = load_u32(bytes) + load_u32(bytes + 4) + load_u32(bytes + 12);
    return (sum * HASH_MULTIPLIER >> 16) % count;
}

/* The same function, for the kernel. Its offsets start at a datagram's payload, or with SKF_NET_OFF at the IP
 * header. */
bool reuseport_attach(int fd, struct reuseport_group reuseport)
{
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
