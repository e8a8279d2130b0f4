/* Sets up TLS for a librdkafka client, with the credentials that weir has loaded. */
#pragma once

#include "weir/base/problem.h"
#include "weir/transport/tls/credentials.h"

#include <librdkafka/rdkafka.h>

enum { KAFKA_TLS_FILES = 2 };

/* Adds the credentials and the check of the brokers' certificates to `conf`. The opaque pointer of `conf`
 * must be the client's struct kafka_settings.
 *
 * `files` receives the descriptors of in-memory files, which the library reads when the handle is created.
 * Set them to -1 before the call. Close them once the handle exists, or after a failure. */
MUST_USE bool kafka_tls_apply(rd_kafka_conf_t *conf, const struct credentials *credentials,
                              int files[KAFKA_TLS_FILES], struct problem *problem);
