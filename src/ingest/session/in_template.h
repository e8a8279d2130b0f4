/* The templates of one observation domain, from their definition to their withdrawal or expiry. An ID for
 * which only data has come has a placeholder, which is a template without a layout. */
#pragma once

#include "weir/ingest/ingest.h"

/* Defines, repeats or replaces a template, and takes over the caller's reference to the layout. Without room
 * for the template, it refuses the ID and returns NULL. */
struct in_template *domain_define(struct in_domain *domain, uint16_t id, struct layout *layout,
                                  const struct header *header);

/* Works like in_domain_template, but first lets the template expire if it is due. */
struct in_template *domain_live_template(struct in_domain *domain, uint16_t id);

/* Returns the template with this ID, or a placeholder for data to wait on. Returns NULL without memory. */
struct in_template *domain_await(struct in_domain *domain, uint16_t id);

/* Removes the ID's template, and refuses its data until it is defined again. `reason` is UNDECODED_WITHDRAWN
 * or UNDECODED_INVALID_TEMPLATE. */
void domain_refuse(struct in_domain *domain, uint16_t id, enum undecoded reason);

/* Returns true, and sets `*reason`, if data with this ID must be dropped instead of held. */
bool domain_refuses(const struct in_domain *domain, uint16_t id, enum undecoded *reason);

/* Removes the templates that have been unused for their lifetime, and sets the domain's `expiry_due`. */
void domain_expire_templates(struct in_domain *domain);

/* Removes all templates, placeholders and refusals, for the end of the domain. */
void domain_free_templates(struct in_domain *domain);

/* Frees a template or a placeholder. A template delivers its held sets first. A placeholder drops them for
 * `reason`. */
void in_template_remove(struct in_template *in_template, enum undecoded reason);

/* Takes back a template's definition. Its held sets then wait for a new one. It may free the template. */
void in_template_forget_layout(struct in_template *in_template);

/* Makes the sink forget the template, so that its next records get new plans. */
void in_template_drop_plans(struct in_template *in_template);

/* Does the same, and also makes the next records choose their conversion again. */
void in_template_drop_conversion(struct in_template *in_template);
