/* An expression bound to one template of one sender. Tests on the sender, and on fields that the
 * template lacks, are settled at binding; what remains runs over a batch, one field at a time. */
#pragma once

#include "weir/base/network/peer.h"
#include "weir/policy/match/expression.h"
#include "weir/wire/record/layout.h"

/* For an options template, every test on a field counts as VERDICT_DEPENDS, and nothing is left to run. */
enum verdict { VERDICT_NEVER, VERDICT_ALWAYS, VERDICT_DEPENDS };

struct exporter_id {
    const struct peer *peer;
    uint32_t domain;
};

struct matcher {
    enum verdict verdict;
    struct buffer nodes;
};

/* No expression matches always. False without memory. The expression must outlive the matcher. */
MUST_USE bool matcher_bind(struct matcher *matcher, const struct expression *expression,
                           const struct layout *layout, struct exporter_id exporter);

/* The flow records among `candidates` that match. */
uint64_t matcher_run(const struct matcher *matcher, const struct batch *batch, uint64_t candidates);
void matcher_free(struct matcher *matcher);
