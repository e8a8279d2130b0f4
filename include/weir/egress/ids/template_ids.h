/* What each template ID means in each domain, across all sessions of one queue. Several collectors tell
 * templates apart by source address and domain alone, so workers must not give one ID two layouts. Any thread
 * may call. */
#pragma once

#include "weir/wire/record/layout.h"

struct template_ids;

struct template_ids *template_ids_new(void);

/* Every ID must have been released. */
void template_ids_free(struct template_ids *ids);

/* `key` stands for a domain and an ID. False if it has another layout, or without memory. */
MUST_USE bool template_ids_acquire(struct template_ids *ids, uint64_t key, const struct layout *layout);
void template_ids_release(struct template_ids *ids, uint64_t key);
