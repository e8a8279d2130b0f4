/* The fuzz targets and their helpers. One program contains all the targets, and the environment variable
 * WEIR_FUZZ_TARGET chooses one. docs/internals/testing.md describes the input of each target. */
#pragma once

#include "weir/route/router.h"

/* Runs the chosen target on one input. libFuzzer or replay.c calls it. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* A target accepts any bytes. It aborts the process if it finds a fault. */
typedef void target_fn(struct bytes input);
target_fn fuzz_messages, fuzz_lists, fuzz_framing, fuzz_pipeline, fuzz_expression, fuzz_config, fuzz_state,
    fuzz_proxy, fuzz_capture, fuzz_topic;

/* Prints the failed condition and aborts. Unlike assert, EXPECT always evaluates its condition. */
_Noreturn void expectation_failed(const char *what, const char *file, int line);
#define EXPECT(condition) ((condition) ? (void)0 : expectation_failed(#condition, __FILE__, __LINE__))

/* The next `after` allocations succeed, and the `count` allocations after them fail. */
struct alloc_failures {
    size_t after, count;
};

/* Sets which allocations of the calling thread fail. Returns the previous setting, so that the harness can
 * turn failures off for its own allocations and then restore them. */
struct alloc_failures alloc_failures_set(struct alloc_failures next);

/* A path in a temporary folder, which is removed when the process exits. */
struct scratch_path {
    char text[512];
};

/* Returns the path of `name` in the temporary folder, and does not create the file. */
struct scratch_path scratch_path(const char *name);

/* Writes the file `name` in the temporary folder, and returns its path. */
struct scratch_path scratch_file(const char *name, struct bytes content);

/* Returns the bytes before the next zero byte, and moves the cursor past that zero byte. */
struct bytes take_text(struct cursor *input);

/* Copies the bytes into an allocation of exactly their size, so that AddressSanitizer catches a read past
 * the end. The caller frees the copy. */
uint8_t *exact_copy(struct bytes bytes);

/* A script is a fuzzer's input, read as a series of steps. script.c describes the encoding. */
struct script_step {
    enum { DO_MESSAGE, DO_WAIT, DO_HANG_UP, DO_FAIL_ALLOCATIONS, DO_BREAK_LINK, DO_RELOAD } kind;
    uint8_t argument; /* For a message, its lowest two bits choose one of four exporters. */
    struct buffer message;
};

/* Reads the next step into `step`, which must be zeroed before the first call. At the end of the script, it
 * frees the step's message and returns false. */
bool script_next(struct cursor *script, struct script_step *step);

/* Four exporters that send to one ingest, all in the same way. */
struct exporters {
    struct ingest *ingest;
    enum arrival { BY_DATAGRAM, BY_CONNECTION, BY_TOPIC } arrival;
    struct session *sessions[4];
};

/* Carries out a step on the ingest. It ignores DO_BREAK_LINK and DO_RELOAD, which need a pipeline. */
void exporters_act(struct exporters *exporters, const struct script_step *step, mono_ms now);

/* Returns how far the step moves the clock. A wait lasts from 0 ms to over four hours, and other steps take
 * no time. */
mono_ms step_duration(const struct script_step *step);

/* Returns settings whose limits are so low that a short script reaches them. */
struct ingest_settings small_ingest_settings(enum arrival arrival);

/* The real ingest, router and outputs of a configuration, with fake collectors that check every message. */
struct pipeline;

/* Returns the configuration in policies.yaml. It is loaded once, and lasts as long as the process. */
const struct config *pipeline_policies(void);

/* Does the same for topics.yaml. */
const struct config *pipeline_topics(void);

/* Makes a pipeline whose records arrive on the listener with the index `listener`, modulo the number of
 * listeners. `config` must outlive the pipeline. */
struct pipeline *pipeline_new(const struct config *config, size_t listener, enum arrival arrival);

/* Returns the output with this index in the configuration. The pipeline owns it. */
struct output *pipeline_output(const struct pipeline *pipeline, size_t index);

/* Carries out every step of the script, and then turns allocation failures off. */
void pipeline_run_script(struct pipeline *pipeline, struct bytes script);

/* Moves the clock forward, and lets the outputs send all that is due. */
void pipeline_wait(struct pipeline *pipeline, mono_ms duration);

/* Stops checking that the collectors can decode every record. Use it when the records may be invalid, as
 * those from a forged file are. The messages must still be valid, and the counters must still add up. */
void pipeline_relax_checks(struct pipeline *pipeline);

/* Drains the outputs, checks for each that accepted = sent + queued + dropped, and frees the pipeline. */
void pipeline_free(struct pipeline *pipeline);

/* Aborts unless the text is valid UTF-8 without control characters. */
void expect_text(struct bytes text);

/* A `records` callback for an ingest. It writes each record as JSON, which reads all its fields and lists.
 * Then it checks the text and discards it. */
void check_json_lines(void *owner, struct in_template *in_template, const struct batch *batch, bool derived);
