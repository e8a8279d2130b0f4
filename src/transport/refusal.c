/* The counter label and the log text of each reason for a refusal. */
#include "weir/transport/refusal.h"

static const struct {
    const char *label, *text;
} refusals[] = {
#define X(name, label, text) {label, text},
    REFUSAL_REASONS(X)
#undef X
};

const char *refusal_label(enum refusal reason)
{
    return refusals[reason].label;
}

const char *refusal_text(enum refusal reason)
{
    return refusals[reason].text;
}
