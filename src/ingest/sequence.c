/* Tells loss from reordering, duplicates and restarts. Sequence numbers wrap at 2^32, so they are compared by
 * their difference. */
#include "weir/ingest/sequence.h"

enum { REORDER_WINDOW_MS = 500 };

uint32_t sequence_settle(struct sequence *sequence, mono_ms now)
{
    if (!sequence->gap_missing || now < sequence->gap_closes)
        return 0;
    uint32_t lost = sequence->gap_missing;
    sequence->gap_missing = 0;
    return lost;
}

/* If the message belongs in the open gap, this takes its records off the loss and returns true. */
static bool fills_gap(struct sequence *sequence, struct sequence_step step)
{
    if (!sequence->gap_missing ||
        step.number - sequence->gap_start >= sequence->gap_end - sequence->gap_start)
        return false;
    sequence->gap_missing -= step.count < sequence->gap_missing ? step.count : sequence->gap_missing;
    return true;
}

/* Returns the number that this message should have. It also sets the exporter's style, if the message shows
 * it. */
static uint32_t expected_number(struct sequence *sequence, struct sequence_step step)
{
    uint32_t with_own_flows = sequence->last + step.flows;
    if (step.flows && with_own_flows != sequence->expected && step.counted) {
        if (step.number == sequence->expected)
            sequence->style = STYLE_STANDARD;
        else if (step.number == with_own_flows && sequence->style == STYLE_UNSEEN)
            sequence->style = STYLE_OWN_FLOWS;
    }
    return sequence->style == STYLE_OWN_FLOWS ? with_own_flows : sequence->expected;
}

uint32_t sequence_observe(struct sequence *sequence, struct sequence_step step, mono_ms now)
{
    uint32_t lost = 0;
    bool comparable = sequence->known && (step.counted || sequence->style != STYLE_OWN_FLOWS);
    uint32_t expected = comparable ? expected_number(sequence, step) : step.number;
    sequence->behind = (int32_t)(step.number - expected) < 0;
    if (sequence->behind) {
        if (fills_gap(sequence, step))
            return 0;
        /* One step back may be a duplicate. A second message that goes on from it shows a restart. */
        int32_t ahead = (int32_t)(step.number - sequence->after_step);
        if (!sequence->stepped_back || ahead < 0 || (ahead > 0 && !sequence->stepped_to_zero)) {
            sequence->stepped_back = true;
            sequence->stepped_to_zero = step.number == 0;
            sequence->after_step = step.number + (sequence->style == STYLE_OWN_FLOWS ? 0 : step.count);
            return 0;
        }
        sequence->before_restart = sequence->expected;
        expected = sequence->style == STYLE_OWN_FLOWS ? step.number : sequence->after_step;
    } else if (step.number == sequence->before_restart) {
        /* The old numbers go on, so what looked like a restart was a series of late messages. */
        expected = step.number;
        sequence->before_restart = 0;
    }
    if (step.number != expected) {
        /* Gaps close together count as one, unless their sum could overflow. */
        lost = sequence_settle(sequence, step.number - sequence->gap_start > INT32_MAX ? MONO_NEVER : now);
        if (!sequence->gap_missing) {
            sequence->gap_start = expected;
            sequence->gap_closes = now + REORDER_WINDOW_MS;
        }
        sequence->gap_end = step.number;
        sequence->gap_missing += step.number - expected;
    }
    sequence->known = step.counted;
    sequence->stepped_back = false;
    sequence->last = step.number;
    sequence->expected = step.number + step.count;
    return lost;
}
