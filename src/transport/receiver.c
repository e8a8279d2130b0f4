/* The operations that are the same for the receivers of all transports. */
#include "weir/transport/receiver.h"

#include "transport/tls/admission.h"

void receiver_update(struct receiver *receiver, const struct receiver_settings *settings)
{
    uint64_t revision = receiver->settings->revision;
    *receiver->settings = *settings;
    receiver->settings->revision = revision + 1;
}

bool receiver_recheck(struct receiver *receiver)
{
    return receiver->admission && admission_recheck(receiver->admission);
}

bool receiver_admits(const struct receiver_settings *settings, const struct endpoint *from)
{
    if (!settings->allow || address_set_has(settings->allow, ip_bytes(&from->address)))
        return true;
    settings->events->refused(settings->owner, from, REFUSAL_ADDRESS, "");
    return false;
}
