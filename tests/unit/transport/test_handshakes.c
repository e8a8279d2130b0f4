/* Tests each limit on handshakes with ten times the load that it allows. */
#include "rig.h"

#include "transport/sctp/sctp_peer_table.h"
#include "transport/tls/admission.h"

#include <sys/resource.h>

enum { MIB = 1 << 20, ENTRIES = 40961, ROUTER = 0xffff };

struct fixture {
    struct admission admission;
    struct receiver_settings settings;
    struct admission_entry entries[ENTRIES];
    size_t started, refused;
};

/* Returns a different address for each number. */
static struct endpoint source(size_t number)
{
    return (struct endpoint){
        .address = {.bytes = {10, 0, (uint8_t)(number >> 8), (uint8_t)number}, .len = 4}};
}

static void on_refused(void *owner, const struct endpoint *from, enum refusal reason, const char *detail)
{
    (void)from, (void)detail;
    assert_int_equal(reason, REFUSAL_HANDSHAKE_LIMIT);
    ((struct fixture *)owner)->refused++;
}

static struct fixture fixture;

static void disconnect(struct admission_entry *entry, enum refusal reason, const char *detail)
{
    on_refused(&fixture, NULL, reason, detail);
    admission_leave(&fixture.admission, entry);
}

static void open_admission(size_t per_second)
{
    static const struct receiver_events events = {.refused = on_refused};
    struct rlimit files;
    assert_int_equal(getrlimit(RLIMIT_NOFILE, &files), 0);
    files.rlim_cur = files.rlim_max;
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &files), 0);
    memset(&fixture, 0, sizeof fixture);
    fixture.settings = (struct receiver_settings){.handshakes_per_source = size_min(2048, files.rlim_max / 4),
                                                  .handshakes_per_second = per_second,
                                                  .handshake_timeout = SECONDS(10),
                                                  .events = &events,
                                                  .owner = &fixture};
    admission_init(&fixture.admission, ev_loop_new(0), &fixture.settings, disconnect);
}

/* Starts a handshake that holds `memory` bytes, from the source with this number. It uses the next free
 * entry. */
static void start_handshake(size_t number, size_t memory)
{
    struct endpoint from = source(number);
    struct admission_entry *entry = &fixture.entries[fixture.started++];
    if (admission_enter(&fixture.admission, entry, &from))
        assert_true(admission_charge(&fixture.admission, entry, memory));
}

static bool is_in_handshake(size_t entry)
{
    return fixture.entries[entry].host;
}

/* Checks that every handshake was either refused or kept, and that no memory stays counted. */
static void close_admission(void)
{
    assert_int_equal(fixture.refused + fixture.admission.entry_count, fixture.started);
    for (size_t i = 0; i < fixture.started; i++)
        admission_leave(&fixture.admission, &fixture.entries[i]);
    assert_int_equal(fixture.admission.memory, 0);
    admission_free(&fixture.admission);
    ev_loop_destroy(fixture.admission.loop);
}

static void source_over_its_rate_is_refused_and_another_is_not(void **state)
{
    (void)state;
    open_admission(1000);
    int64_t start = clock_microseconds();
    for (size_t i = 0; i < 10000; i++)
        start_handshake(0, 0);
    size_t earned = (size_t)(clock_microseconds() - start) / 1000 + 1;
    assert_in_range(fixture.admission.entry_count, 1000, 1000 + earned);
    start_handshake(ROUTER, 0);
    assert_true(is_in_handshake(10000));
    close_admission();
}

static void source_with_too_many_handshakes_loses_only_its_own(void **state)
{
    (void)state;
    open_admission(1000000);
    start_handshake(ROUTER, 0);
    for (size_t i = 0; i < 20480; i++)
        start_handshake(0, 0);
    assert_int_equal(fixture.admission.entry_count, 1 + fixture.settings.handshakes_per_source);
    assert_true(is_in_handshake(0) && !is_in_handshake(1) && is_in_handshake(20480));
    close_admission();
}

static void source_with_too_much_memory_loses_only_its_own(void **state)
{
    (void)state;
    open_admission(1000000);
    start_handshake(ROUTER, MIB);
    for (size_t i = 0; i < 320; i++)
        start_handshake(0, MIB);
    assert_int_equal(fixture.admission.memory, 33 * MIB);
    assert_true(is_in_handshake(0) && !is_in_handshake(1) && is_in_handshake(320));
    assert_false(admission_charge(&fixture.admission, &fixture.entries[320], 320 * (size_t)MIB));
    assert_int_equal(fixture.admission.memory, MIB);
    close_admission();
}

static void listener_with_too_many_handshakes_keeps_the_newest(void **state)
{
    (void)state;
    open_admission(1000);
    for (size_t i = 0; i < 40960; i++)
        start_handshake(i, 0);
    assert_int_equal(fixture.admission.entry_count, 4096);
    assert_true(!is_in_handshake(40960 - 4097) && is_in_handshake(40960 - 4096));
    close_admission();
}

static void listener_with_too_much_memory_keeps_the_newest(void **state)
{
    (void)state;
    open_admission(1000);
    for (size_t i = 0; i < 2560; i++)
        start_handshake(i, MIB);
    assert_int_equal(fixture.admission.memory, 256 * MIB);
    assert_true(!is_in_handshake(2560 - 257) && is_in_handshake(2560 - 256));
    close_admission();
}

/* Adds an SCTP peer that has sent only an INIT, and returns its key. */
static struct peer_key add_unknown_peer(struct peer_table *table, size_t number, size_t port)
{
    struct peer_key key = {source(number), (uint16_t)port};
    struct tunnel_peer *peer = peer_table_add(table, &key);
    assert_non_null(peer);
    peer_table_keep(table, peer);
    return key;
}

static void sctp_remembers_so_many_inits_of_an_address_and_of_a_listener(void **state)
{
    (void)state;
    struct peer_table table;
    peer_table_init(&table);
    struct peer_key router = add_unknown_peer(&table, ROUTER, 1);
    for (size_t i = 0; i < 20480; i++)
        add_unknown_peer(&table, 0, i);
    assert_int_equal(table.by_key.count, 1 + 2048);
    assert_non_null(peer_table_find(&table, &router));
    for (size_t i = 0; i < 81920; i++)
        add_unknown_peer(&table, 1 + i / 100, i % 100);
    assert_int_equal(table.by_key.count, 8192);
    peer_table_free(&table);
}

TEST_MAIN(TEST(source_over_its_rate_is_refused_and_another_is_not),
          TEST(source_with_too_many_handshakes_loses_only_its_own),
          TEST(source_with_too_much_memory_loses_only_its_own),
          TEST(listener_with_too_many_handshakes_keeps_the_newest),
          TEST(listener_with_too_much_memory_keeps_the_newest),
          TEST(sctp_remembers_so_many_inits_of_an_address_and_of_a_listener))
