#include "weir/policy/steps/aggregator.h"

#include <ctype.h>
#include <strings.h>

static bool parse_lengths(char *text, struct aggregate_key *key, struct problem *problem)
{
    uint64_t first, second;
    const char *v4 = strsep(&text, "/");
    if (!text_to_u64(v4, &first) || !text_to_u64(text ? text : v4, &second) || second > 128 ||
        (text && first > 32))
        return FAIL(problem, "a prefix is /N, or /N/M for IPv4 (up to 32) and IPv6 (up to 128)");
    if (type_info(key->field.types[0])->value_class != VALUE_ADDRESS)
        return FAIL(problem, "%s is not an IP address, so it has no prefix", key->field.text);
    if (first > 32 && key->field.count == 1 && key->field.types[0] == TYPE_ipv4Address)
        return FAIL(problem, "the prefix length of %s must be 0 to 32", key->field.text);
    key->ipv4 = (uint8_t)size_min(first, 32);
    key->ipv6 = (uint8_t)second;
    return true;
}

bool aggregate_key_parse(const char *text, const struct dictionary *site, struct arena *arena,
                         struct aggregate_key *key, struct problem *problem)
{
    *key = (struct aggregate_key){.ipv4 = NO_PREFIX, .ipv6 = NO_PREFIX};
    key->source = strcasecmp(text, "exporter") == 0 ? KEY_EXPORTER
                  : strcasecmp(text, "domain") == 0 ? KEY_DOMAIN
                                                    : KEY_FIELD;
    if (key->source != KEY_FIELD)
        return true;
    char *name = arena_text(arena, text, strlen(text)), *slash = strchr(name, '/');
    if (slash && isdigit((unsigned char)*name)) /* the first is that of PEN/ID */
        slash = strchr(slash + 1, '/');
    if (slash)
        *slash = 0;
    if (!field_name_parse(name, site, &key->field, problem))
        return false;
    if (key->field.either_end)
        return FAIL(problem, "a key needs one end, such as src_ip or dst_port");
    if (type_info(key->field.types[0])->value_class == VALUE_LIST)
        return FAIL(problem, "%s is a list, which cannot be a key", name);
    if (element_is_counter(key->field.elements[0]) || element_tells_sampling(key->field.elements[0]))
        return FAIL(problem, "%s cannot be a key: counters are summed, and scaled to a rate of 1", name);
    return !slash || parse_lengths(slash + 1, key, problem);
}
