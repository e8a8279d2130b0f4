/* The fuzz targets for the text that operators write: match expressions and configurations.
 *
 * An input has three parts, with a zero byte between them: the text, the content of a file named `extra`
 * that the text can refer to, and a script. */
#include "fuzz.h"

#include "weir/policy/match/matcher.h"

static void match_batch(void *expression, struct in_template *in_template, const struct batch *batch,
                        bool derived)
{
    (void)derived;
    struct matcher matcher;
    const struct exporter_id exporter = {&in_template->domain->session->peer, in_template->domain->key.id,
                                         "edge-1"};
    if (!matcher_bind(&matcher, expression, batch->layout, exporter))
        return;
    /* A record must give the same result alone as together with the rest of its batch. */
    uint64_t all = layout_kind(batch->layout) == KIND_FLOW ? batch_all(batch) : 0,
             together = all ? matcher_run(&matcher, batch, all) : 0;
    EACH_BIT (i, all)
        EXPECT(matcher_run(&matcher, batch, 1ULL << i) == (together & 1ULL << i));
    matcher_free(&matcher);
}

void fuzz_expression(struct bytes input)
{
    struct cursor rest = cursor_over(input);
    struct arena arena = {0};
    struct problem problem = {0};
    struct bytes text = take_text(&rest);
    scratch_file("extra", take_text(&rest));
    const struct expression *expression = expression_parse(
        arena_text(&arena, (const char *)text.data, text.len), scratch_path("").text, NULL, &arena, &problem);
    EXPECT(expression || (*problem.text && problem.offset <= text.len));
    const struct ingest_settings settings = small_ingest_settings(false);
    struct exporters exporters = {
        .ingest =
            ingest_new(&settings, (struct ingest_sink){.records = match_batch, .owner = (void *)expression})};
    for (struct script_step step = {0}; expression && script_next(&rest, &step);)
        exporters_act(&exporters, &step, 1);
    alloc_failures_set((struct alloc_failures){0});
    ingest_free(exporters.ingest);
    arena_free(&arena);
}

void fuzz_config(struct bytes input)
{
    enum { OUTPUTS_MAX = 16 };
    struct cursor rest = cursor_over(input);
    struct problem problem = {0};
    pipeline_policies(); /* This writes the file pan.key, which a configuration can refer to. */
    const struct scratch_path path = scratch_file("weir.yaml", take_text(&rest));
    scratch_file("extra", take_text(&rest));
    struct config *config = config_load(path.text, &problem);
    EXPECT(config || *problem.text);
    if (config && config->output_count <= OUTPUTS_MAX) {
        struct pipeline *pipeline = pipeline_new(config, 0, BY_DATAGRAM);
        pipeline_run_script(pipeline, rest.rest);
        pipeline_free(pipeline);
    }
    config_free(config);
}
