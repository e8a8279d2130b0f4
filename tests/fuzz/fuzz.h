/* One program holds every target; the variable WEIR_FUZZ_TARGET chooses one. docs/internals/testing.md has
 * their inputs. */
#pragma once

#include "weir/route/router.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

typedef void target_fn(struct bytes input);
target_fn fuzz_messages, fuzz_lists, fuzz_framing, fuzz_pipeline, fuzz_expression, fuzz_config, fuzz_state,
    fuzz_proxy, fuzz_capture, fuzz_topic;

_Noreturn void broken_promise(const char *what, const char *file, int line);
#define EXPECT(condition) ((condition) ? (void)0 : broken_promise(#condition, __FILE__, __LINE__))

/* Makes this thread's allocation number `after` from now fail, and `count` - 1 more. Returns the former
 * setting. */
struct famine {
    size_t after, count;
};
struct famine famine_set(struct famine next);

/* In a folder that lasts as long as the process. */
struct scratch_path {
    char text[512];
};
struct scratch_path scratch_path(const char *name);
struct scratch_path scratch_file(const char *name, struct bytes content);

/* Takes what stands before the first zero byte, and that byte. */
struct bytes take_text(struct cursor *input);

/* In memory of just that size, so that a read past the end is caught. The caller frees it. */
uint8_t *exact_copy(struct bytes bytes);

/* script.c: an input as a series of steps. */
struct script_step {
    enum { DO_MESSAGE, DO_WAIT, DO_HANG_UP, DO_FAMINE, DO_BREAK_LINK, DO_RELOAD } kind;
    uint8_t argument; /* for a message, which of four exporters sends it */
    struct buffer message;
};

bool script_next(struct cursor *script, struct script_step *step);

/* Sends or carries out the steps that concern an ingest. */
struct exporters {
    struct ingest *ingest;
    enum arrival { BY_DATAGRAM, BY_CONNECTION, BY_TOPIC } arrival;
    struct session *sessions[4];
};

void exporters_act(struct exporters *exporters, const struct script_step *step, mono_ms now);
mono_ms step_duration(const struct script_step *step);
struct ingest_settings small_ingest_settings(enum arrival arrival);

/* plant.c: the real router and outputs of a configuration, on links whose far ends check all that they get.
 */
struct pipeline;

const struct config *pipeline_policies(void);
const struct config *pipeline_topics(void);
struct pipeline *pipeline_new(const struct config *config, size_t listener, enum arrival arrival);
struct output *pipeline_output(const struct pipeline *pipeline, size_t index);
void pipeline_run_script(struct pipeline *pipeline, struct bytes script);
void pipeline_wait(struct pipeline *pipeline, mono_ms duration);

/* For records that need not make sense, as from a forged file: the far ends only count. */
void pipeline_trust_less(struct pipeline *pipeline);

/* Drains the outputs, and checks their ledgers. */
void pipeline_free(struct pipeline *pipeline);

/* It must be UTF-8, without control characters. */
void expect_text(struct bytes text);

/* Writes every record as JSON, which walks all of its fields and lists. */
void print_nowhere(void *owner, struct in_template *in_template, const struct batch *batch, bool derived);
