/* Tracks whether an output is delivering, queueing or dropping. */
#pragma once

struct output;

/* Updates output->report. Each tick calls it, so that the report knows when the state changed. */
void report_observe(struct output *output);
