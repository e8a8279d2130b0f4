/* The pieces of the lines in which weir accounts for every record when it stops. */
#pragma once

#include "weir/egress/output.h"
#include "weir/ingest/ingest.h"

/* Writes "; WHAT TOTAL (LABEL N, ...)", or nothing if every count is 0. */
struct tally {
    struct buffer *out;
    const char *what;
    uint64_t total;
    struct buffer reasons;
};

struct tally tally_start(struct buffer *out, const char *what);
void tally_add(struct tally *tally, const char *label, uint64_t count);
void tally_end(struct tally *tally);

/* Writes "; WHAT N" unless N is 0. */
void tally_one(struct buffer *out, const char *what, uint64_t count);

void ingest_describe_totals(const struct ingest *ingest, struct buffer *out);
void output_describe_totals(const struct output *output, size_t collector_count, struct buffer *out);
void collector_describe_totals(const struct collector_counters *counters, struct buffer *out);
