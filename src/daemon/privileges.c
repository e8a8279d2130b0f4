#include "daemon/privileges.h"

#include "weir/base/log.h"
#include "weir/transport/net/socket.h"

#include <errno.h>
#include <grp.h>
#include <sys/capability.h>
#include <sys/prctl.h>
#include <unistd.h>

static bool become(const struct user_config *user)
{
    if (getuid() == user->uid && geteuid() == user->uid)
        return true;
    return prctl(PR_SET_KEEPCAPS, 1, 0, 0, 0) == 0 && initgroups(user->name, user->gid) == 0 &&
           setresgid(user->gid, user->gid, user->gid) == 0 &&
           setresuid(user->uid, user->uid, user->uid) == 0 && prctl(PR_SET_KEEPCAPS, 0, 0, 0, 0) == 0;
}

static bool keep_only(const char *capabilities)
{
    cap_t kept = cap_from_text(capabilities);
    bool ok = kept && cap_set_proc(kept) == 0;
    int error = errno;
    cap_free(kept);
    errno = error;
    return ok && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0;
}

bool privileges_drop(const struct user_config *user, bool keep_raw_sockets, struct problem *problem)
{
    if (!become(user) || !keep_only(keep_raw_sockets ? "cap_net_raw=ep" : "="))
        return FAIL(problem, "cannot become the user %s: %s; start weir as root, or as that user", user->name,
                    errno_label(errno).text);
    log_info("running as %s, with %s", user->name,
             keep_raw_sockets ? "CAP_NET_RAW, which its outputs need to open their sockets"
                              : "no capability");
    return true;
}
