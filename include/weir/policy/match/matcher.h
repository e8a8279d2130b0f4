/* A matcher is an expression that is bound to one template of one exporter. Binding decides the tests on the
 * exporter, and on fields that the template lacks. The remaining tests run over a batch, one field at a
 * time. */
#pragma once

#include "weir/base/network/peer.h"
#include "weir/policy/match/expression.h"
#include "weir/wire/record/layout.h"

/* For an options template, every test on a field counts as VERDICT_DEPENDS, and nothing is left to run. */
enum verdict { VERDICT_NEVER, VERDICT_ALWAYS, VERDICT_DEPENDS };

struct exporter_id {
    const struct peer *peer;
    uint32_t domain;
    const char *label; /* its name in the section `exporters`, or NULL */
};

struct matcher {
    /* Whether the records of a template match. For an options template, every test on a field counts as
     * VERDICT_DEPENDS, and the matcher cannot be run. */
    enum verdict verdict;
    struct buffer nodes;   /* the tests that remain; empty unless the verdict is VERDICT_DEPENDS */
    struct buffer choices; /* a struct field_choice for each test whose field differs from flow to flow */
    /* The name in a test that finds no field, although the template's packet section may hold its value. It
     * is NULL if there is no such test. */
    const char *only_in_packet;
};

/* Binds the expression, which must outlive the matcher. A NULL expression matches every record. Returns false
 * if there is no memory. */
MUST_USE bool matcher_bind(struct matcher *matcher, const struct expression *expression,
                           const struct layout *layout, struct exporter_id exporter);

/* Returns the mask of the records among `candidates` that match. The batch must hold flow records of the
 * layout that the matcher was bound to. */
uint64_t matcher_run(const struct matcher *matcher, const struct batch *batch, uint64_t candidates);

/* Tells by which of their addresses some flows have matched. For the source and then the destination, `ipv4`
 * gets the flows that matched by the IPv4 address and not by the IPv6 address. An end that no test has
 * matched follows the other end. */
void matcher_find_ipv4_ends(const struct matcher *matcher, const struct batch *batch, uint64_t matched,
                            uint64_t ipv4[2]);

/* Frees the matcher's nodes, but not the struct itself. The verdict stays readable. */
void matcher_free(struct matcher *matcher);
