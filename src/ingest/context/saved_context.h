/* Takes a domain's context through a restart, as the last part of its state file. docs/reference/state.md
 * describes the format. */
#pragma once

#include "weir/ingest/ingest.h"

/* Appends the context after the templates. */
void context_save(struct buffer *out, const struct in_domain *domain);

/* Returns whether the cursor is at the context, and not at a template. */
bool context_is_next(struct cursor body);

/* Restores the context from the rest of a file that was written at `saved_at`. A file without one has only
 * the domain's options records to tell it, and `header` stands for the messages that brought them. */
void context_restore(struct cursor *body, struct in_domain *domain, struct header header, mono_ms saved_at);
