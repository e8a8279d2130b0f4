/* The defaults that an output takes from its profile, and the rules for what goes with a profile. */
#include "config/loader.h"
#include "config/schema.h"
#include "config/validate.h"

void config_apply_profile(struct output_config *output)
{
    const struct node *node = output->named.node;
    if (!node_get(node, "stamp_time"))
        output->stamp_time = profile_has(output->profile, PROFILE_RESTATES);
    if (!node_get(node, "stamp_exporter"))
        output->stamp_exporter = profiles[output->profile].exporters == EXPORTERS_BY_FIELD;
    output->template_refresh_given |= profile_has(output->profile, PROFILE_EXPIRES_TEMPLATES);
    output->events_as_netflow9 = profile_has(output->profile, PROFILE_EVENTS_IN_V9) &&
                                 !node_get(node, "format") && output_is_all_udp(output);
}

static void warn_of_mixed_exporters(struct loader *loader, const struct output_config *output)
{
    const char *name = profile_names[output->profile];
    enum profile_exporters exporters = profiles[output->profile].exporters;
    if (source_is_per_exporter(&output->source) && exporters != EXPORTERS_BY_FIELD)
        return;
    if (exporters == EXPORTERS_BY_SOURCE && output_is_all_udp(output))
        schema_warn(loader, place_of_key(output->named.node, "profile"),
                    "%s tells exporters apart by their source address, and will show all as one; "
                    "set 'source' to 'transparent' or a prefix",
                    name);
    if (output->domains == DOMAINS_KEEP && exporters != EXPORTERS_BY_SOURCE)
        schema_warn(loader, place_of_key(output->named.node, "domains"),
                    "with 'domains: keep', %s cannot tell apart exporters that use the same domain ID", name);
}

bool config_check_profile(struct loader *loader, const struct output_config *output)
{
    const char *name = profile_names[output->profile];
    struct place place = place_of_key(output->named.node, "profile");
    if (output->profile == PROFILE_STANDARD)
        return true;
    if (output->format != FORMAT_IPFIX &&
        (output->format != FORMAT_NETFLOW9 || profile_has(output->profile, PROFILE_ONE_SET)))
        return FAIL_AT(loader->problem, place, "the profile %s does not go with 'format: %s'; use ipfix",
                       name, output_format_names[output->format]);
    for (size_t i = 0; i < output->collectors.count; i++)
        if (url_is(&output->collectors.items[i].url, SCHEME_BROKER))
            return FAIL_AT(loader->problem, place,
                           "the profile %s is for a collector, and %s is a topic; set it on the weir that "
                           "reads the topic",
                           name, output->collectors.items[i].url.text);
    warn_of_mixed_exporters(loader, output);
    return true;
}
