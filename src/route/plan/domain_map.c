/* Makes, finds and frees the maps from incoming to outgoing observation domains. */
#include "route/plan/domain_map.h"

#include <stdlib.h>

struct domain_map *domain_map_get(struct in_domain *domain, size_t index, struct output *output,
                                  const struct origin *origin)
{
    struct domain_map *domain_map;
    for (domain_map = domain->user; domain_map; domain_map = domain_map->next)
        if (domain_map->output == index && memcmp(&domain_map->origin, origin, sizeof *origin) == 0)
            return domain_map;
    if (!(domain_map = malloc(sizeof *domain_map)))
        return NULL;
    *domain_map = (struct domain_map){.next = domain->user,
                                      .output = index,
                                      .origin = *origin,
                                      .domain = out_domain_acquire(output, origin)};
    if (!domain_map->domain) {
        free(domain_map);
        return NULL;
    }
    domain_map->stated_rates = out_domain_stated_rates(domain_map->domain);
    return domain->user = domain_map;
}

void domain_map_pin(struct domain_map *domain_map, struct out_template *out_template)
{
    for (size_t i = 0; i < PINNED_MAX; i++)
        if (domain_map->pinned[i] == out_template)
            return;
    struct out_template **place = domain_map->pinned;
    while (place < domain_map->pinned + PINNED_MAX && *place)
        place++;
    if (place == domain_map->pinned + PINNED_MAX)
        place = &domain_map->pinned[domain_map->evictions++ % PINNED_MAX];
    out_template_release(*place);
    *place = out_template_ref(out_template);
}

void domain_map_unpin(struct domain_map *domain_map, struct out_template *out_template)
{
    for (size_t i = 0; i < PINNED_MAX; i++) {
        if (domain_map->pinned[i] == out_template) {
            out_template_release(out_template);
            domain_map->pinned[i] = NULL;
        }
    }
}

static void mark_stale(struct stated_rates *stated, const void *owner)
{
    BUFFER_EACH (each, &stated->table.statements, struct rate_statement) {
        if (each->owner != owner)
            continue;
        each->stale = true;
        each->owner = NULL;
        stated->table.changes++;
    }
}

void domain_map_mark_rates_stale(struct domain_map *domain_map)
{
    mark_stale(domain_map->stated_rates, domain_map);
}

static void release_rate_template(struct domain_map *domain_map, enum own_rate_template which)
{
    if (domain_map->rate_templates[which])
        mark_stale(domain_map->stated_rates, &domain_map->rate_templates[which]);
    out_template_release(domain_map->rate_templates[which]);
    domain_map->rate_templates[which] = NULL;
}

void domain_map_drop_own_rate(struct domain_map *domain_map)
{
    release_rate_template(domain_map, OWN_RATE_OF_DOMAIN);
}

static void domain_map_free(struct domain_map *domain_map)
{
    for (size_t i = 0; i < PINNED_MAX; i++)
        out_template_release(domain_map->pinned[i]);
    for (enum own_rate_template which = 0; which < OWN_RATE_COUNT; which++)
        release_rate_template(domain_map, which);
    domain_map_mark_rates_stale(domain_map);
    domain_map->stated_rates->bare_rate = 0;
    out_domain_release(domain_map->domain);
    free(domain_map);
}

void domain_maps_free_unwanted(struct in_domain *domain)
{
    struct domain_map *first = domain->user;
    for (struct domain_map **at = &first, *domain_map; (domain_map = *at);) {
        if (domain_map->wanted) {
            at = &domain_map->next;
        } else {
            *at = domain_map->next;
            domain_map_free(domain_map);
        }
    }
    domain->user = first;
}

void domain_maps_release(struct in_domain *gone)
{
    for (struct domain_map *domain_map = gone->user, *next; domain_map; domain_map = next) {
        next = domain_map->next;
        domain_map_free(domain_map);
    }
}
