/* Replaces the other files of this folder in a build without librdkafka. Its check refuses every
 * configuration that has a Kafka URL, so no other operation is needed. */
#include "transport/transport_ops.h"

bool kafka_check(const struct broker_settings *settings, struct problem *problem)
{
    problem->offset = 0;
    return FAIL(
        problem,
        "%s needs Kafka, and this weir was built without it; build it with librdkafka and -DWEIR_KAFKA=ON",
        settings->url->text);
}
