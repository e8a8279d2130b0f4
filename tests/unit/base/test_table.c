/* Tests the hash table. */
#include "rig.h"

#include "weir/base/table.h"

struct item {
    uint32_t key;
    struct table_entry entry;
};

static void insert_items(struct table *table, struct item *items, uint32_t count)
{
    for (uint32_t key = 0; key < count; key++) {
        items[key].key = key;
        table_insert(table, &items[key].entry, &items[key].key, sizeof key);
    }
}

static void every_item_is_found_at_every_table_size(void **state)
{
    (void)state;
    struct item items[70];
    for (uint32_t count = 0; count <= COUNT_OF(items); count++) {
        struct table table = {0};
        insert_items(&table, items, count);
        for (uint32_t key = 0; key < count; key++)
            assert_ptr_equal(TABLE_FIND(&table, &key, struct item, entry), &items[key]);
        assert_null(TABLE_FIND(&table, &count, struct item, entry));
        table_free(&table);
    }
}

static void removing_an_item_leaves_the_others(void **state)
{
    (void)state;
    struct item items[100];
    struct table table = {0};
    insert_items(&table, items, COUNT_OF(items));
    for (size_t i = 0; i < COUNT_OF(items); i += 2)
        table_remove(&table, &items[i].entry);
    assert_int_equal(table.count, 50);
    for (uint32_t key = 0; key < COUNT_OF(items); key++)
        assert_ptr_equal(TABLE_FIND(&table, &key, struct item, entry), key % 2 ? &items[key] : NULL);
    table_free(&table);
}

static void a_key_does_not_match_its_own_start(void **state)
{
    (void)state;
    struct table table = {0};
    struct table_entry entry;
    table_insert(&table, &entry, "edge1", 5);
    assert_ptr_equal(table_find(&table, "edge1", 5, 0), &entry);
    assert_null(table_find(&table, "edge1", 4, 0));
    table_free(&table);
}

TEST_MAIN(TEST(every_item_is_found_at_every_table_size), TEST(removing_an_item_leaves_the_others),
          TEST(a_key_does_not_match_its_own_start))
