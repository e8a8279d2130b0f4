/* The table of profiles. docs/how-to/collectors.md names the version of each collector that a row is for. */
#include "weir/wire/protocol/profile.h"

const char *const profile_names[PROFILE_COUNT + 1] = {
#define X(id, name) [id] = (name),
    PROFILES(X)
#undef X
};

#define REVERSE(id) ELEMENT(PEN_REVERSE, id)
#define NETFLOW9_TYPE(type) ELEMENT(PEN_NETFLOW9, (type) % 32768)
#define PEN_ANTREA 56506U

static const struct element_width fastnetmon_widths[] = {
    {IE_tcpControlBits, 1}, {IE_ingressInterface, 4}, {IE_egressInterface, 4}, {0}};

// clang-format off
static const struct element_range logstash_known[] = {
    {1, 64}, {70, 96}, {98, 104}, {128, 415}, {417, 418}, {420, 433},
    {REVERSE(1), REVERSE(39)}, {REVERSE(43), REVERSE(64)}, {REVERSE(70), REVERSE(96)},
    {REVERSE(98), REVERSE(104)}, {REVERSE(128), REVERSE(129)}, {REVERSE(132), REVERSE(136)},
    {REVERSE(138), REVERSE(144)}, {REVERSE(146), REVERSE(147)}, {REVERSE(150), REVERSE(162)},
    {REVERSE(169), REVERSE(172)}, {REVERSE(174), REVERSE(209)}, {REVERSE(218), REVERSE(238)},
    {REVERSE(240), REVERSE(415)}, {0}};

static const struct element_range logstash_known_in_netflow9[] = {
    {1, 69}, {80, 86}, {89, 89}, {92, 96}, {98, 99}, {101, 101}, {128, 415}, {417, 418}, {420, 433},
    {NETFLOW9_TYPE(33000), NETFLOW9_TYPE(33002)}, {NETFLOW9_TYPE(40000), NETFLOW9_TYPE(40005)},
    {NETFLOW9_TYPE(56701), NETFLOW9_TYPE(56702)}, {0}};

/* RFC 5103 6.1 names the elements that have no reverse. */
static const struct element_range go_ipfix_known[] = {
    {1, 64}, {70, 104}, {128, 529},
    {REVERSE(1), REVERSE(39)}, {REVERSE(43), REVERSE(64)}, {REVERSE(70), REVERSE(104)},
    {REVERSE(128), REVERSE(129)}, {REVERSE(132), REVERSE(136)}, {REVERSE(138), REVERSE(144)},
    {REVERSE(146), REVERSE(147)}, {REVERSE(150), REVERSE(162)}, {REVERSE(169), REVERSE(172)},
    {REVERSE(174), REVERSE(209)}, {REVERSE(218), REVERSE(238)}, {REVERSE(240), REVERSE(529)},
    {ELEMENT(PEN_ANTREA, 0), ELEMENT(PEN_ANTREA, 32767)}, {0}};
// clang-format on

const struct profile profiles[PROFILE_COUNT] = {
    [PROFILE_STANDARD] = {0},
    /* Version 1.7.1 reads samplingInterval only alone. In NetFlow v9, 1.7.8 reads it only with the algorithm.
     */
    [PROFILE_NFCAPD] = {.traits = PROFILE_RESTATES | PROFILE_RATE_IN_OPTIONS | PROFILE_RATE_WITH_ALGORITHM |
                                  PROFILE_ADDS_DELTAS | PROFILE_POST_IS_REVERSE | PROFILE_LAST_FIELD_WINS |
                                  PROFILE_IANA_OPTIONS | PROFILE_NO_UPTIMES | PROFILE_EVENTS_IN_V9,
                        .exporters = EXPORTERS_BY_SOURCE},
    [PROFILE_NFACCTD] = {.traits =
                             PROFILE_RESTATES | PROFILE_ADDS_DELTAS | PROFILE_NO_UPTIMES | PROFILE_NO_REPEATS,
                         .exporters = EXPORTERS_BY_ORIGIN,
                         .message_bytes = 10000},
    [PROFILE_FASTNETMON] = {.traits = PROFILE_RESTATES | PROFILE_RATE_IN_OPTIONS | PROFILE_NEW_RATE_ALONE |
                                      PROFILE_ADDS_DELTAS | PROFILE_FIXED_LENGTHS | PROFILE_NO_LISTS |
                                      PROFILE_IANA_OPTIONS,
                            .exporters = EXPORTERS_BY_SOURCE,
                            .widths = WIDTHS_REDUCED,
                            .exact_widths = fastnetmon_widths,
                            .message_records = 256},
    /* GoFlow2 reads the rate in the options. Akvorado reads the one in the flow. */
    [PROFILE_GOFLOW2] = {.traits = PROFILE_RESTATES | PROFILE_RATE_IN_OPTIONS | PROFILE_ADDS_DELTAS |
                                   PROFILE_POST_IS_FORWARD,
                         .exporters = EXPORTERS_BY_SOURCE,
                         .message_bytes = 9000},
    [PROFILE_LOGSTASH] = {.traits = PROFILE_RESTATES | PROFILE_ADDS_DELTAS | PROFILE_NO_LISTS |
                                    PROFILE_EXPIRES_TEMPLATES,
                          .exporters = EXPORTERS_BY_FIELD,
                          .widths = WIDTHS_REDUCED,
                          .known = logstash_known,
                          .known_in_netflow9 = logstash_known_in_netflow9},
    [PROFILE_GO_IPFIX] = {.traits = PROFILE_RESTATES | PROFILE_NO_LISTS | PROFILE_ONE_SET,
                          .exporters = EXPORTERS_BY_FIELD,
                          .widths = WIDTHS_REGISTRY,
                          .known = go_ipfix_known},
};
