/* Chooses the SCTP stack for a URL. SCTP over UDP always uses usrsctp. SCTP directly over IP uses the kernel,
 * or usrsctp on a raw socket if the kernel has no SCTP. */
#include "transport/sctp/sctp_socket.h"

#include "transport/transport_ops.h"
#include "weir/base/log.h"

#include <assert.h>
#include <errno.h>
#include <unistd.h>

static bool uses_raw_ip(const struct url *url)
{
    return url->scheme->ports == PORTS_SCTP && !kernel_sctp_exists();
}

/* Checks that the process may open a raw socket, and logs that the URL will use one. */
static bool check_raw_ip(const struct url *url, const char *who, struct problem *problem)
{
    int fd = socket(AF_INET, SOCK_RAW | SOCK_CLOEXEC, IPPROTO_SCTP);
    if (fd < 0)
        return FAIL(problem,
                    "this kernel has no SCTP, and a raw socket in its place is refused (%s). Load the module "
                    "(modprobe sctp), start weir as root or with CAP_NET_RAW, or use sctp-udp://",
                    errno_label(errno).text);
    close(fd);
    log_info("%s: this kernel has no SCTP, so %s uses usrsctp over raw IP%s", who, url->text,
             url->further_count ? ", where each association has one path only" : "");
    return true;
}

bool link_needs_one_loop(const struct url *url)
{
    return url->scheme->id == SCHEME_SCTP_UDP || uses_raw_ip(url);
}

bool link_prepare(const struct url *url, const char *who, bool *needs_raw, struct problem *problem)
{
    if (!uses_raw_ip(url))
        return true;
    *needs_raw = true;
    if (check_raw_ip(url, who, problem))
        return true;
    problem_prefix(problem, "%s: cannot send to %s: ", who, url->text);
    return false;
}

struct sctp_socket *sctp_socket_listen(const struct sctp_request *request, const char *who,
                                       struct problem *problem)
{
    if (uses_raw_ip(request->url))
        return check_raw_ip(request->url, who, problem) ? user_sctp_listen(request, problem) : NULL;
    return request->url->scheme->ports == PORTS_SCTP ? kernel_sctp_listen(request, problem)
                                                     : user_sctp_listen(request, problem);
}

struct sctp_socket *sctp_socket_connect(const struct sctp_request *request, const struct address_list *found,
                                        size_t address_index, struct problem *problem)
{
    assert(found->count > 0);
    /* The addresses of one name may belong to different machines, so the kernel gets only one of them. Only
     * the hosts that the URL itself lists are known to be one multi-homed endpoint. */
    struct address_list addresses = *found;
    if (request->url->scheme->ports == PORTS_SCTP && kernel_sctp_exists()) {
        addresses.addresses[0] = found->addresses[address_index % found->count];
        addresses.count = 1;
        socket_add_further(request->url, &addresses);
        return kernel_sctp_connect(request, &addresses, problem);
    }
    socket_add_further(request->url, &addresses);
    return user_sctp_connect(request, &addresses.addresses[address_index % addresses.count], problem);
}
