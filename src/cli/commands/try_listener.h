/* The listener of `weir try`. It treats the messages of a capture as the daemon's listener would, by the
 * capture's clock. */
#pragma once

#include "weir/config/config.h"
#include "weir/daemon/status/listener_status.h"
#include "weir/wire/capture/capture.h"

struct try_listener {
    /* The caller sets these three. */
    const struct listener_config *config;
    struct ip_address exporter; /* from --exporter; it replaces each message's source, if it is set */
    const char *exporter_name;  /* from --exporter-name, or NULL */

    bool reads_file; /* the input is an IPFIX file, which has neither addresses nor times of arrival */
    struct ingest_settings settings;
    struct ingest *ingest;
    uint64_t refused[REFUSAL_COUNT];
};

/* Makes the ingest. The listener must not move afterwards, and `path` must outlive it. */
void try_listener_open(struct try_listener *listener, struct capture *capture, const char *path,
                       struct ingest_sink sink);

/* Expires templates, held data and sessions. */
void try_listener_tick(struct try_listener *listener, mono_ms now);

/* Admits and decodes one message, or counts its refusal. `now` never runs backwards, even if the times in the
 * capture do. */
void try_listener_receive(struct try_listener *listener, struct captured captured, mono_ms now);

/* Returns the counters as the daemon would report them. */
struct listener_counters try_listener_counters(const struct try_listener *listener);
