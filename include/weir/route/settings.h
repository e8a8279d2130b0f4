/* Turns the configuration into the settings of outputs and ingests. The daemon and the commands that work
 * without a network both get their settings here, so that they treat records alike. */
#pragma once

#include "weir/config/config.h"
#include "weir/egress/output.h"
#include "weir/ingest/ingest.h"

/* Returns the settings that decide what an output sends. All other members are zero: the caller adds those
 * that depend on its links and its shared state, such as the timeouts and the size of the queue. The result
 * points to `name`, which is for the log, and into `config`. */
struct output_settings output_settings_of(const struct output_config *config, const char *name);

/* Returns the settings for one worker's part of a listener. The listener's limit on sessions is divided among
 * the workers. The caller adds the name, and whether the templates are saved. */
struct ingest_settings ingest_settings_of_listener(const struct listener_config *config, size_t worker_count);

/* Returns the settings for reading a file. Nothing is limited, templates never expire, and data waits for its
 * template until the file ends. `is_one_session` is true for an IPFIX file, and false for a packet capture.
 * The result points to `path`. */
struct ingest_settings ingest_settings_of_file(const char *path, bool is_one_session);
