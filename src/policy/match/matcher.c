/* Reduces an expression to the tests that depend on the record, and runs them on masks of records. */
#include "weir/policy/match/matcher.h"

#include "weir/policy/field/field_choice.h"

#include <assert.h>

enum node_kind {
    NODE_AND,
    NODE_OR,
    NODE_NOT,
    NODE_TEST,
    NODE_CHOICE,  /* its operands are tests, and each applies only to the flows that use its field */
    NODE_PRESENT, /* it is true for the flows that use any field of its choice */
};

/* The nodes are a tree in prefix order: a node's operands follow it in the array. */
struct node {
    uint8_t kind;      /* enum node_kind */
    uint8_t candidate; /* in a test under a choice: the index among the choice's candidates */
    uint32_t size;     /* the number of nodes in its subtree, including itself */
    union {
        uint32_t field;  /* in a test: the index in the layout */
        uint32_t choice; /* in NODE_CHOICE and NODE_PRESENT: the index in the matcher's choices */
    };
    const struct value_set *values;
};

struct matcher_builder {
    struct matcher *matcher;
    struct buffer *nodes;
    const struct layout *layout;
    struct exporter_id exporter;
};

/* Appends a node, and returns its byte offset for close_node. */
static size_t open_node(struct matcher_builder *builder, struct node node)
{
    node.size = 1;
    buffer_put(builder->nodes, &node, sizeof node);
    return builder->nodes->failed ? builder->nodes->len : builder->nodes->len - sizeof node;
}

/* Ends the subtree at `start` and returns `verdict`. If the verdict is constant, the subtree is not needed
 * and is removed. */
static enum verdict close_node(struct matcher_builder *builder, size_t start, enum verdict verdict)
{
    struct buffer *nodes = builder->nodes;
    if (verdict != VERDICT_DEPENDS)
        nodes->len = start;
    else if (!nodes->failed)
        ((struct node *)(nodes->data + start))->size = (uint32_t)((nodes->len - start) / sizeof(struct node));
    return verdict;
}

static enum verdict constant_verdict(bool truth)
{
    return truth ? VERDICT_ALWAYS : VERDICT_NEVER;
}

static enum verdict test_exporter(const struct expression *test, struct exporter_id exporter)
{
    bool present = true, found = false;
    if (test->subject == SUBJECT_DOMAIN) {
        uint8_t domain[4];
        store_u32(domain, exporter.domain);
        found = value_set_has(&test->values, (struct bytes){domain, sizeof domain});
    } else if (test->subject == SUBJECT_EXPORTER) {
        present = exporter.peer->endpoint.address.len;
        found = value_set_has(&test->values, ip_bytes(&exporter.peer->endpoint.address));
    } else if (test->subject == SUBJECT_EXPORTER_LABEL) {
        present = exporter.label;
        found = present && value_set_has(&test->values, bytes_of_text(exporter.label));
    } else {
        struct bytes names = exporter.peer->names;
        present = names.len;
        for (const char *name; !found && (name = names_next(&names));)
            found = value_set_has(&test->values, (struct bytes){(const uint8_t *)name, strlen(name)});
    }
    return constant_verdict(present && (test->kind == EXPRESSION_HAS || found != test->negated));
}

static size_t open_choice(struct matcher_builder *builder, enum node_kind kind,
                          const struct field_choice *choice)
{
    struct buffer *choices = &builder->matcher->choices;
    uint32_t index = (uint32_t)(choices->len / sizeof *choice);
    buffer_put(choices, choice, sizeof *choice);
    return open_node(builder, (struct node){.kind = (uint8_t)kind, .choice = index});
}

/* Appends a test for each field with a candidate's element, and returns whether there was any. */
static bool bind_candidates(struct matcher_builder *builder, const struct expression *test,
                            const struct field_choice *choice)
{
    const struct layout *layout = builder->layout;
    bool any = false;
    for (uint8_t candidate = 0; candidate < choice->count; candidate++) {
        uint32_t first = choice->candidates[candidate].field;
        for (uint32_t i = first; i < layout->count; i++) {
            if (layout->fields[i].element != layout->fields[first].element ||
                !value_set_can_read(&test->values, layout->fields[i].length))
                continue;
            open_node(builder,
                      (struct node){
                          .kind = NODE_TEST, .candidate = candidate, .field = i, .values = &test->values});
            any = true;
        }
    }
    return any;
}

/* A name can cover several fields of the template, so the test becomes an OR over them. */
static enum verdict bind_values(struct matcher_builder *builder, const struct expression *test,
                                const struct field_choice *choices, size_t ends)
{
    size_t any = open_node(builder, (struct node){.kind = NODE_OR});
    bool found = false;
    for (const struct field_choice *choice = choices; choice < choices + ends; choice++) {
        if (field_choice_is_fixed(choice)) {
            found |= bind_candidates(builder, test, choice);
            continue;
        }
        size_t start = open_choice(builder, NODE_CHOICE, choice);
        bool tested = bind_candidates(builder, test, choice);
        close_node(builder, start, tested ? VERDICT_DEPENDS : VERDICT_NEVER);
        found |= tested;
    }
    return close_node(builder, any, found ? VERDICT_DEPENDS : VERDICT_NEVER);
}

/* Binds the question whether a flow has the field at all. Only a filler makes that differ from flow to flow.
 */
static enum verdict bind_presence(struct matcher_builder *builder, const struct field_choice *choices,
                                  size_t ends)
{
    size_t any = open_node(builder, (struct node){.kind = NODE_OR});
    enum verdict verdict = VERDICT_NEVER;
    for (size_t end = 0; end < ends && verdict != VERDICT_ALWAYS; end++) {
        if (choices[end].count)
            verdict = choices[end].has_filler ? VERDICT_DEPENDS : VERDICT_ALWAYS;
        if (choices[end].has_filler)
            open_choice(builder, NODE_PRESENT, &choices[end]);
    }
    return close_node(builder, any, verdict);
}

/* Returns whether the layout has the bytes of a packet, and the name is one for a part of a packet's headers.
 */
static bool may_be_in_packet(const struct layout *layout, const struct field_name *name)
{
    static const element_id in_headers[] = {IE_sourceIPv4Address,      IE_sourceIPv6Address,
                                            IE_destinationIPv4Address, IE_destinationIPv6Address,
                                            IE_sourceTransportPort,    IE_destinationTransportPort,
                                            IE_protocolIdentifier,     IE_tcpControlBits};
    for (size_t i = 0; i < COUNT_OF(in_headers); i++)
        if (name->elements[0] == in_headers[i])
            return layout_find(layout, IE_ipHeaderPacketSection) >= 0 ||
                   layout_find(layout, IE_dataLinkFrameSection) >= 0 ||
                   layout_find(layout, IE_mplsPayloadPacketSection) >= 0 ||
                   layout_find(layout, IE_layer2packetSectionData) >= 0;
    return false;
}

/* If a flow lacks the field, even a negated test is false. */
static enum verdict bind_field_test(struct matcher_builder *builder, const struct expression *test)
{
    struct field_choice choices[2] = {0};
    size_t ends = field_name_ends(&test->field);
    for (size_t end = 0; end < ends; end++)
        field_choice_bind(&choices[end], &test->field, end, builder->layout);
    if (!choices[0].count && !choices[1].count && !builder->matcher->only_in_packet &&
        may_be_in_packet(builder->layout, &test->field))
        builder->matcher->only_in_packet = test->field.text;
    if (test->kind == EXPRESSION_HAS)
        return bind_presence(builder, choices, ends);
    if (!test->negated)
        return bind_values(builder, test, choices, ends);
    size_t both = open_node(builder, (struct node){.kind = NODE_AND});
    bind_presence(builder, choices, ends);
    size_t none = open_node(builder, (struct node){.kind = NODE_NOT});
    return close_node(builder, both, close_node(builder, none, bind_values(builder, test, choices, ends)));
}

/* Appends the nodes that the expression needs at run time, and returns its verdict. */
static enum verdict bind_expression(struct matcher_builder *builder, const struct expression *expression)
{
    if (expression->kind == EXPRESSION_TEST || expression->kind == EXPRESSION_HAS) {
        if (expression->subject != SUBJECT_FIELD)
            return test_exporter(expression, builder->exporter);
        return layout_kind(builder->layout) == KIND_OPTIONS ? VERDICT_DEPENDS
                                                            : bind_field_test(builder, expression);
    }
    static const uint8_t kinds[] = {
        [EXPRESSION_AND] = NODE_AND, [EXPRESSION_OR] = NODE_OR, [EXPRESSION_NOT] = NODE_NOT};
    size_t start = open_node(builder, (struct node){.kind = kinds[expression->kind]});
    if (expression->kind == EXPRESSION_NOT) {
        enum verdict inner = bind_expression(builder, expression->operands);
        return close_node(builder, start,
                          inner == VERDICT_DEPENDS ? inner : constant_verdict(inner == VERDICT_NEVER));
    }
    /* One true operand decides an OR, and one false operand decides an AND. */
    enum verdict decisive = constant_verdict(expression->kind == EXPRESSION_OR);
    enum verdict verdict = constant_verdict(expression->kind == EXPRESSION_AND);
    for (const struct expression *operand = expression->operands; operand && verdict != decisive;
         operand = operand->next) {
        enum verdict inner = bind_expression(builder, operand);
        if (inner == decisive || inner == VERDICT_DEPENDS)
            verdict = inner;
    }
    return close_node(builder, start, verdict);
}

bool matcher_bind(struct matcher *matcher, const struct expression *expression, const struct layout *layout,
                  struct exporter_id exporter)
{
    *matcher = (struct matcher){.verdict = VERDICT_ALWAYS};
    if (expression)
        matcher->verdict = bind_expression(
            &(struct matcher_builder){matcher, &matcher->nodes, layout, exporter}, expression);
    bool ok = !matcher->nodes.failed && !matcher->choices.failed;
    if (!ok || matcher->verdict != VERDICT_DEPENDS)
        matcher_free(matcher);
    return ok;
}

static uint64_t run_test(const struct node *node, const struct batch *batch, uint64_t candidates)
{
    const struct value_set *values = node->values;
    const struct field *field = &batch->layout->fields[node->field];
    uint64_t found = 0;
    bool is_ipv4 = values->reading == READ_ADDRESS && field->length == 4;
    /* The common case is a number or an IPv4 address at a fixed offset, which is read directly. */
    if (node->field < batch->layout->first_variable &&
        (is_ipv4 || (values->reading == READ_UNSIGNED && field->length <= 8))) {
        const struct range_set *ranges = is_ipv4 ? &values->addresses.v4 : &values->numbers;
        EACH_BIT (i, candidates) {
            uint64_t number = load_uint((struct bytes){batch->at[i] + field->offset, field->length});
            found |= (uint64_t)range_set_has(ranges, number & values->mask) << i;
        }
        return found;
    }
    EACH_BIT (i, candidates)
        found |=
            (uint64_t)value_set_has(values, record_field(batch->layout, batch_record(batch, i), node->field))
            << i;
    return found;
}

static const struct field_choice *choice_of(const struct matcher *matcher, const struct node *node)
{
    return (const struct field_choice *)matcher->choices.data + node->choice;
}

static uint64_t run_choice(const struct matcher *matcher, const struct node *node, const struct batch *batch,
                           uint64_t candidates)
{
    const struct field_choice *choice = choice_of(matcher, node);
    uint64_t users[ELEMENTS_PER_END], found = 0;
    uint64_t present = field_choice_run(choice, batch, batch_filler(batch), candidates, users);
    if (node->kind == NODE_PRESENT)
        return present;
    for (const struct node *test = node + 1; test < node + node->size; test++) {
        const struct field_candidate *candidate = &choice->candidates[test->candidate];
        uint64_t flows = users[test->candidate];
        /* A repeated element can have a value although its first field is zero. */
        if (test->field != candidate->field && candidate->is_standard)
            flows |= field_find_nonzero(batch, test->field, candidates & ~flows);
        found |= run_test(test, batch, flows & ~found);
    }
    return found;
}

/* Returns the candidates that match the subtree. Each operand sees only the records that the operands before
 * it have not decided. */
static uint64_t run_node(const struct matcher *matcher, const struct node *node, const struct batch *batch,
                         uint64_t candidates)
{
    const struct node *operand = node + 1, *end = node + node->size;
    uint64_t remaining = candidates;
    switch ((enum node_kind)node->kind) {
    case NODE_AND:
        for (; operand < end && remaining; operand += operand->size)
            remaining = run_node(matcher, operand, batch, remaining);
        return remaining;
    case NODE_OR:
        for (; operand < end && remaining; operand += operand->size)
            remaining &= ~run_node(matcher, operand, batch, remaining);
        return candidates & ~remaining;
    case NODE_NOT:
        return candidates & ~run_node(matcher, operand, batch, candidates);
    case NODE_CHOICE:
    case NODE_PRESENT:
        return run_choice(matcher, node, batch, candidates);
    case NODE_TEST:
        break;
    }
    return run_test(node, batch, candidates);
}

uint64_t matcher_run(const struct matcher *matcher, const struct batch *batch, uint64_t candidates)
{
    if (matcher->verdict != VERDICT_DEPENDS)
        return matcher->verdict == VERDICT_ALWAYS ? candidates : 0;
    assert(matcher->nodes.len && layout_kind(batch->layout) == KIND_FLOW);
    return run_node(matcher, (const struct node *)matcher->nodes.data, batch, candidates);
}

/* For the source and the destination, the flows that have matched by the address of each family. */
struct matched_addresses {
    uint64_t ipv4[2], ipv6[2];
};

/* Follows the parts of a subtree that are true for `flows`. What stands under a NOT is no reason for a match.
 */
static void find_matched_addresses(const struct matcher *matcher, const struct node *node,
                                   const struct batch *batch, uint64_t flows, struct matched_addresses *found)
{
    flows = node->kind == NODE_NOT ? 0 : run_node(matcher, node, batch, flows);
    if (node->kind == NODE_TEST) {
        element_id element = batch->layout->fields[node->field].element;
        found->ipv4[0] |= element == IE_sourceIPv4Address ? flows : 0;
        found->ipv4[1] |= element == IE_destinationIPv4Address ? flows : 0;
        found->ipv6[0] |= element == IE_sourceIPv6Address ? flows : 0;
        found->ipv6[1] |= element == IE_destinationIPv6Address ? flows : 0;
    }
    for (const struct node *operand = node + 1; flows && operand < node + node->size;
         operand += operand->size)
        find_matched_addresses(matcher, operand, batch, flows, found);
}

void matcher_find_ipv4_ends(const struct matcher *matcher, const struct batch *batch, uint64_t matched,
                            uint64_t ipv4[2])
{
    struct matched_addresses found = {0};
    if (matched && matcher->verdict == VERDICT_DEPENDS)
        find_matched_addresses(matcher, (const struct node *)matcher->nodes.data, batch, matched, &found);
    for (size_t end = 0; end < 2; end++)
        ipv4[end] = (found.ipv4[end] | (found.ipv4[1 - end] & ~found.ipv6[1 - end])) & ~found.ipv6[end];
}

void matcher_free(struct matcher *matcher)
{
    buffer_free(&matcher->nodes);
    buffer_free(&matcher->choices);
}
