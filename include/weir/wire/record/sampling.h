/* Reads a sampling rate from one record. A record can say "one packet in N" in several ways. */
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

/* Returns the role that the element has among the other fields of the layout. */
enum rate_role rate_role(const struct layout *layout, element_id element);

/* For an element that says how many packets are skipped or were there, this returns the index of the field
 * that says how many are taken. It returns -1 if there is no such field. */
int rate_partner(const struct layout *layout, element_id element);

/* Returns whether the layout states a rate without naming a sampler or an algorithm. nfcapd 1.7.1 takes such
 * an options record for the rate of the whole domain, whatever its scope is. */
bool layout_states_bare_rate(const struct layout *layout);

/* Returns N, which is at least 1, or 0 if the record does not say. A stated 0 says nothing. */
double record_rate(const struct layout *layout, struct bytes record);

/* Returns whether the layout has a field for a sampler, a selector or a selection sequence. */
bool layout_names_samplers(const struct layout *layout);

/* Returns whether a flow names a sampler, a selector or a selection sequence, and so must have a rate. */
bool record_names_sampler(const struct layout *layout, struct bytes record);
