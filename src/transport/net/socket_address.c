/* Converts socket addresses, and looks up the addresses of a host with getaddrinfo. */
#include "weir/transport/net/socket_address.h"

#include "weir/transport/net/errors.h"

#include <errno.h>
#include <netdb.h>
#include <stdio.h>

struct endpoint socket_endpoint(const union socket_address *address)
{
    if (address->any.sa_family == AF_INET)
        return (struct endpoint){ip_from_bytes((struct bytes){(const uint8_t *)&address->v4.sin_addr, 4}),
                                 ntohs(address->v4.sin_port)};
    struct endpoint endpoint = {ip_unmapped((struct bytes){address->v6.sin6_addr.s6_addr, 16}),
                                ntohs(address->v6.sin6_port)};
    ip_set_zone(&endpoint.address, address->v6.sin6_scope_id);
    return endpoint;
}

union socket_address socket_address_of(const struct ip_address *ip, uint16_t port)
{
    union socket_address address = {
        .v6 = {.sin6_family = ip->len == 4 ? AF_INET : AF_INET6, .sin6_port = htons(port)}};
    memcpy(ip->len == 4 ? (void *)&address.v4.sin_addr : (void *)&address.v6.sin6_addr, ip->bytes, ip->len);
    return address;
}

size_t address_list_find(const struct address_list *list, const union socket_address *address)
{
    size_t at = 0;
    while (at < list->count && memcmp(&list->addresses[at], address, socket_address_len(address)) != 0)
        at++;
    return at;
}

bool socket_resolve(const char *host, uint16_t port, bool numeric_only, struct address_list *list,
                    struct problem *problem)
{
    char service[8];
    snprintf(service, sizeof service, "%u", port);
    struct addrinfo hints = {.ai_socktype = SOCK_DGRAM, .ai_flags = numeric_only ? AI_NUMERICHOST : 0},
                    *found;
    errno = 0;
    int error = getaddrinfo(host, service, &hints, &found), cause = error == EAI_MEMORY ? ENOMEM : errno;
    list->count = 0;
    if (error) {
        /* If the C library cannot open its files, it may just report the name as unknown. errno then has the
         * real cause. */
        bool local = cause && (error == EAI_SYSTEM || error_is_shortage(cause));
        problem_set(problem, "cannot resolve %s: %s", host,
                    local ? errno_label(cause).text : gai_strerror(error));
        errno = cause;
        return false;
    }
    for (const struct addrinfo *each = found; each && list->count < ADDRESSES_MAX; each = each->ai_next)
        if (each->ai_addrlen <= sizeof list->addresses[0])
            memcpy(&list->addresses[list->count++], each->ai_addr, each->ai_addrlen);
    freeaddrinfo(found);
    return list->count || FAIL(problem, "%s has no address", host);
}

void socket_add_further(const struct url *url, struct address_list *list)
{
    for (size_t i = 0; i < url->further_count && list->count < ADDRESSES_MAX; i++)
        list->addresses[list->count++] = socket_address_of(&url->further[i], url->port);
}

bool socket_local_addresses(const struct url *url, struct address_list *list, struct problem *problem)
{
    if (!socket_resolve(url->host, url->port, false, list, problem))
        return false;
    /* For a name with both families, such as localhost, exporters most likely use IPv4. */
    for (size_t i = 1; i < list->count && list->addresses[0].any.sa_family != AF_INET; i++)
        if (list->addresses[i].any.sa_family == AF_INET)
            list->addresses[0] = list->addresses[i];
    list->count = 1;
    socket_add_further(url, list);
    return true;
}
