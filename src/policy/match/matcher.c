/* Reduces an expression to the tests that depend on the record, and runs them on masks of records. */
#include "weir/policy/match/matcher.h"

#include <assert.h>

/* The nodes are a tree in prefix order: a node's operands follow it in the array. */
struct node {
    enum expression_kind kind;
    uint32_t size;  /* the number of nodes in its subtree, including itself */
    uint32_t field; /* in a test: the index in the layout */
    const struct value_set *values;
};

struct matcher_builder {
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
    } else {
        struct bytes names = exporter.peer->names;
        present = names.len;
        for (const char *name; !found && (name = names_next(&names));)
            found = value_set_has(&test->values, (struct bytes){(const uint8_t *)name, strlen(name)});
    }
    return constant_verdict(present && (test->kind == EXPRESSION_HAS || found != test->negated));
}

/* A name can cover several fields of the template, so the test becomes an OR over them. If there is no such
 * field, even a negated test is false. */
static enum verdict bind_field_test(struct matcher_builder *builder, const struct expression *test)
{
    size_t outer = test->negated ? open_node(builder, (struct node){.kind = EXPRESSION_NOT}) : 0;
    size_t any = open_node(builder, (struct node){.kind = EXPRESSION_OR});
    enum verdict verdict = VERDICT_NEVER;
    for (uint32_t i = 0; i < builder->layout->count; i++) {
        const struct field *field = &builder->layout->fields[i];
        if (!field_name_covers(&test->field, field->element) ||
            !value_set_can_read(&test->values, field->length))
            continue;
        verdict = test->kind == EXPRESSION_HAS ? VERDICT_ALWAYS : VERDICT_DEPENDS;
        open_node(builder, (struct node){.kind = EXPRESSION_TEST, .field = i, .values = &test->values});
    }
    close_node(builder, any, verdict);
    return test->negated ? close_node(builder, outer, verdict) : verdict;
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
    size_t start = open_node(builder, (struct node){.kind = expression->kind});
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
        matcher->verdict =
            bind_expression(&(struct matcher_builder){&matcher->nodes, layout, exporter}, expression);
    bool ok = !matcher->nodes.failed;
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

/* Returns the candidates that match the subtree. Each operand sees only the records that the operands before
 * it have not decided. */
static uint64_t run_node(const struct node *node, const struct batch *batch, uint64_t candidates)
{
    const struct node *operand = node + 1, *end = node + node->size;
    uint64_t remaining = candidates;
    switch (node->kind) {
    case EXPRESSION_AND:
        for (; operand < end && remaining; operand += operand->size)
            remaining = run_node(operand, batch, remaining);
        return remaining;
    case EXPRESSION_OR:
        for (; operand < end && remaining; operand += operand->size)
            remaining &= ~run_node(operand, batch, remaining);
        return candidates & ~remaining;
    case EXPRESSION_NOT:
        return candidates & ~run_node(operand, batch, candidates);
    case EXPRESSION_HAS:
    case EXPRESSION_TEST:
        break;
    }
    return run_test(node, batch, candidates);
}

uint64_t matcher_run(const struct matcher *matcher, const struct batch *batch, uint64_t candidates)
{
    if (matcher->verdict != VERDICT_DEPENDS)
        return matcher->verdict == VERDICT_ALWAYS ? candidates : 0;
    assert(matcher->nodes.len && layout_kind(batch->layout) == KIND_FLOW);
    return run_node((const struct node *)matcher->nodes.data, batch, candidates);
}

void matcher_free(struct matcher *matcher)
{
    buffer_free(&matcher->nodes);
}
