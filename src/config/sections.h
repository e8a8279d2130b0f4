/* The parsers of the larger sections of the configuration. */
#pragma once

#include "config/schema.h"

/* These parse the top-level keys `tls`, `listeners`, `outputs`, `exporters` and `routes`. For each, `to` is
 * the whole struct config. They run in this order, because a section refers by name to those before it. */
parse_fn parse_tls_section, parse_listeners, parse_outputs, parse_exporters, parse_routes;

struct expression;

/* Warns if a match compares `exporter_label` with a name that the section `exporters` lacks. */
void warn_of_unknown_labels(struct loader *loader, const struct expression *expression, struct place place);

/* Parses a route's `steps`. `to` is the whole struct route. */
parse_fn parse_steps;

/* Parses the `kafka` map of a listener or an output. It stores a struct bytes of packed properties (see
 * weir/base/network/properties.h). */
parse_fn parse_kafka;
