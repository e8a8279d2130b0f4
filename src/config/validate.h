/* The checks that involve more than one key. They run after the whole tree has been read, and before mirror
 * outputs are split. Each returns false with an error in the loader's problem, and may add warnings. */
#pragma once

#include "config/loader.h"

/* Runs all checks, including those below. It also sets the members that depend on other sections: `ipv6_only`
 * and `only_from_brokers`. */
MUST_USE bool config_validate(struct loader *loader, const struct node *root);

/* Checks that the mode, queue, source and format of the output with this index suit its collectors. */
MUST_USE bool config_check_delivery(struct loader *loader, size_t output);

/* Checks a kafka:// listener. No earlier listener may read the same topic in the same consumer group. */
MUST_USE bool config_check_kafka_listener(struct loader *loader, const struct listener_config *listener);

/* Checks the rules about Kafka for any output. For `format: json`, it also changes the default of `domains`
 * to `keep`, so it must run before the checks that read `domains`. */
MUST_USE bool config_check_kafka_output(struct loader *loader, struct output_config *output);

/* Fails if two routes could bring one exporter to this output at different sampling rates or under different
 * addresses. `routes` is the node of the `routes` section. */
MUST_USE bool config_check_route_conflicts(struct loader *loader, size_t output, const struct node *routes);

/* Gives an output that has just been read the defaults of its profile, for the keys that were not written. */
void config_apply_profile(struct output_config *output);

/* Checks that the profile goes with the output's format and collectors, and warns if the collector could not
 * tell exporters apart. */
MUST_USE bool config_check_profile(struct loader *loader, const struct output_config *output);
