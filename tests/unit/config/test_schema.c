/* Tests how a key table reads a map into a struct. */
#include "rig.h"

#include "config/loader.h"
#include "config/parsers.h"
#include "config/schema.h"

struct example {
    const char *name;
    mono_ms timeout;
    size_t memory;
};

static const struct key example_keys[] = {
    {"name", parse_text, IN(example, name), .required = true},
    {"timeout", parse_duration, IN(example, timeout), "10s", .min = 100},
    {"memory", parse_size, IN(example, memory)},
    {0},
};

/* Reads a map whose keys and values alternate in `words`, one pair on each line. `name` is not valid
 * afterwards. */
static bool read_example(const char *const *words, struct example *example, struct problem *problem)
{
    struct arena arena = {0};
    struct loader loader = {.arena = &arena, .problem = problem};
    struct node *map = node_new(&arena, NODE_MAP, (struct place){"a.yaml", 1, 1});
    for (size_t line = 1; words[0]; words += 2, line++)
        node_put(&arena, map, words[0], node_scalar(&arena, words[1], (struct place){"a.yaml", line, 1}));
    bool ok = schema_read(&loader, map, example_keys, "an example", example);
    arena_free(&arena);
    return ok;
}

static void a_missing_key_takes_its_default(void **state)
{
    (void)state;
    struct example example = {0};
    struct problem problem;
    assert_true(read_example((const char *[]){"MEMORY", "1.5 KiB", "name", "a", NULL}, &example, &problem));
    assert_int_equal(example.memory, 1536);
    assert_int_equal(example.timeout, SECONDS(10));
}

static void a_mistake_is_reported_with_its_place(void **state)
{
    (void)state;
    static const struct {
        const char *words[5], *message;
    } cases[] = {
        {{"timeout", "1s"}, "a.yaml:1:1: an example needs 'name'"},
        {{"name", "a", "timeout", "99ms"}, "a.yaml:2:1: 'timeout' must be at least 100ms"},
        {{"name", "a", "Name", "b"}, "a.yaml:2:1: the key 'Name' is repeated; it is on line 1 too"},
        {{"timeuot", "1s"}, "a.yaml:1:1: unknown key 'timeuot' in an example; did you mean 'timeout'?"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct example example = {0};
        struct problem problem;
        assert_false(read_example(cases[i].words, &example, &problem));
        assert_string_equal(problem.text, cases[i].message);
    }
}

TEST_MAIN(TEST(a_missing_key_takes_its_default), TEST(a_mistake_is_reported_with_its_place))
