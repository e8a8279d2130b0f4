/* Tests how dictionaries are loaded from CSV files, and which definition of an element applies. */
#include "rig.h"

#include "weir/wire/element/dictionary.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static bool is_reserved(const char *name)
{
    return strcmp(name, "src_ip") == 0;
}

/* Loads `text` by way of a temporary file. */
static bool load(struct dictionary *dictionary, const char *text, struct problem *problem)
{
    char path[] = P_tmpdir "/weir-dictionary-XXXXXX";
    int fd = mkstemp(path);
    assert_int_equal(dprintf(fd, "%s", text), strlen(text));
    close(fd);
    bool ok = dictionary_load(dictionary, path, is_reserved, problem);
    unlink(path);
    return ok;
}

static void a_header_sets_the_separator_and_the_order_of_columns(void **state)
{
    (void)state;
    struct dictionary site = {0};
    struct problem problem;
    assert_true(
        load(&site, "Our elements\nName;Data Type;Element ID;PEN\ntenant;string;7.0;32473\n", &problem));
    const struct definition *definition = dictionary_find(&site, ELEMENT(32473, 7));
    assert_non_null(definition);
    assert_string_equal(definition->name, "tenant");
    assert_int_equal(definition->type, TYPE_string);
    dictionary_free(&site);
}

static void elements_of_one_type_can_have_the_same_name(void **state)
{
    (void)state;
    struct dictionary site = {0};
    struct problem problem;
    element_id elements[ELEMENTS_PER_NAME];
    assert_true(load(&site, "32473,7,tenant,string\n0,40007,tenant,string\n", &problem));
    assert_int_equal(dictionary_find_name(&site, "TENANT", elements), 2);
    assert_int_equal(elements[0], ELEMENT(PEN_NETFLOW9, 7239));
    assert_int_equal(elements[1], ELEMENT(32473, 7));
    dictionary_free(&site);
}

static void a_wrong_row_is_refused_with_its_line(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"32473,1,other,string", ":2: 32473/1 is defined twice"},
        {"32473,2,tenant,unsigned8", ":2: 'tenant' is already the name of an element of another type"},
        {"32473,2,octetDeltaCount,unsigned64", ":2: 'octetDeltaCount' is the name of an IANA element"},
        {"0,8,mine,string", ":2: that is IANA's element sourceIPv4Address"},
        {"32473,2,src_ip,ipv4Address", ":2: 'src_ip' has a built-in meaning"},
        {"32473,2,2nd,string", ":2: '2nd' is not a name"},
        {"32473,32768,other,string", ":2: the id is a whole number up to 32767"},
        {"32473,2,other,strnig", "did you mean 'string'?"},
        {"32473,2,\"other,string", ":2: a quote in this row is never closed"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct dictionary site = {0};
        struct problem problem;
        char text[128];
        snprintf(text, sizeof text, "32473,1,tenant,string\n%s\n", cases[i][0]);
        assert_false(load(&site, text, &problem));
        assert_non_null(strstr(problem.text, cases[i][1]));
        dictionary_free(&site);
    }
}

static void the_site_outranks_built_in_names_which_outrank_the_exporter(void **state)
{
    (void)state;
    const element_id vendor = ELEMENT(9, 12235), unknown = ELEMENT(32473, 1);
    struct dictionary site = {0}, exporter = {0};
    struct element_names names = {.site = &site, .exporter_types = &exporter};
    assert_non_null(dictionary_add(&exporter, vendor, TYPE_unsigned8, bytes_of_text("theirs")));
    assert_non_null(dictionary_add(&exporter, unknown, TYPE_unsigned8, bytes_of_text("colour")));
    assert_string_equal(element_names_label(names, unknown).text, "colour");
    assert_string_equal(element_names_label(names, vendor).text, "appHTTPHost");

    assert_non_null(dictionary_add(&site, vendor, TYPE_octetArray, bytes_of_text("ours")));
    assert_string_equal(element_names_label(names, vendor).text, "ours");
    assert_int_equal(element_names_type(names, vendor), TYPE_octetArray);
    dictionary_free(&site);
    dictionary_free(&exporter);
}

TEST_MAIN(TEST(a_header_sets_the_separator_and_the_order_of_columns),
          TEST(elements_of_one_type_can_have_the_same_name), TEST(a_wrong_row_is_refused_with_its_line),
          TEST(the_site_outranks_built_in_names_which_outrank_the_exporter))
