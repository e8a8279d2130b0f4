/* Records which layout each template ID has in each domain, across all workers of one output. Some collectors
 * tell templates apart by source address and domain alone, so two workers must not give one ID different
 * layouts. Any thread may call these functions. */
#pragma once

#include "weir/wire/record/layout.h"

struct template_ids;

/* Makes an empty set. It never returns NULL. */
struct template_ids *template_ids_new(void);

/* Frees the set. Every ID must have been released. */
void template_ids_free(struct template_ids *ids);

/* Takes a reference to `key`, which stands for a domain and an ID. Returns false if the key has another
 * layout, or without memory. */
MUST_USE bool template_ids_acquire(struct template_ids *ids, uint64_t key, const struct layout *layout);

/* Releases a reference. After the last one, the key can be given another layout. */
void template_ids_release(struct template_ids *ids, uint64_t key);
