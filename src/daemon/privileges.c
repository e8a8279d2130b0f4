/* Changes the process's user and drops its capabilities. */
#include "daemon/privileges.h"

#include "weir/base/log.h"
#include "weir/transport/net/socket.h"

#include <errno.h>
#include <grp.h>
#include <sys/capability.h>
#include <sys/prctl.h>
#include <unistd.h>

/* Changes the user and the groups. The capabilities survive this, so that the caller can choose which to
 * keep. Returns false with errno set. */
static bool become_user(const struct user_config *user)
{
    if (getuid() == user->uid && geteuid() == user->uid)
        return true;
    return prctl(PR_SET_KEEPCAPS, 1, 0, 0, 0) == 0 && initgroups(user->name, user->gid) == 0 &&
           setresgid(user->gid, user->gid, user->gid) == 0 &&
           setresuid(user->uid, user->uid, user->uid) == 0 && prctl(PR_SET_KEEPCAPS, 0, 0, 0, 0) == 0;
}

/* `capabilities` is in the syntax of cap_from_text(3). The process can never gain others afterwards. Returns
 * false with errno set. */
static bool keep_only_capabilities(const char *capabilities)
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
    if (!become_user(user) || !keep_only_capabilities(keep_raw_sockets ? "cap_net_raw=ep" : "="))
        return FAIL(problem, "cannot become the user %s: %s; start weir as root, or as that user", user->name,
                    errno_label(errno).text);
    log_info("running as %s, with %s", user->name,
             keep_raw_sockets ? "CAP_NET_RAW, which its outputs need to open their sockets"
                              : "no capability");
    return true;
}
