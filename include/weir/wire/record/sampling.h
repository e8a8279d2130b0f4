/* Reads the sampling rate, "one packet in N", from a record. Exporters state it in several ways. */
#pragma once

#include "weir/wire/record/layout.h"

/* What a field contributes to the rate. */
enum rate_role {
    RATE_NONE,
    RATE_ITSELF,     /* N, or a population that N is proportional to */
    RATE_TAKEN,      /* the 1 in "one in N" */
    RATE_SKIPPED,    /* N - 1, for each one taken */
    RATE_PROBABILITY /* 1 / N */
};

enum rate_role rate_role(const struct layout *layout, element_id element);

/* The field that says how many are taken, for one that says how many are skipped or were there. -1 if none.
 */
int rate_partner(const struct layout *layout, element_id element);

bool layout_states_rate(const struct layout *layout);

/* Whether it does so without naming a sampler or an algorithm, the only way that nfcapd 1.7.1 reads. */
bool layout_states_bare_rate(const struct layout *layout);

/* N, at least 1; or 0 if the record does not say. A stated 0 says nothing. */
double record_rate(const struct layout *layout, struct bytes record);
