/* Stands in for the other kafka_*.c in a build without librdkafka. No setup with a Kafka URL passes its
 * check. */
#include "weir/transport/kafka/kafka.h"

bool kafka_check(const struct kafka_settings *settings, struct problem *problem)
{
    problem->offset = 0;
    return FAIL(
        problem,
        "%s needs Kafka, and this weir was built without it; build it with librdkafka and -DWEIR_KAFKA=ON",
        settings->url->text);
}

void kafka_finish(void)
{
}
