/* Names and types of elements beyond the built-in ones: a site's own, and those that an exporter
 * describes in RFC 5610 type records. */
#pragma once

#include "weir/base/table.h"
#include "weir/wire/element/element.h"

struct definition {
    struct table_entry entry;
    struct definition *next;
    element_id element;
    enum element_type type; /* unknown if the records about it conflict */
    char name[];            /* may be empty */
};

/* All zeros is empty. */
struct dictionary {
    struct table by_element;
    struct definition *first;
    struct site_index *site; /* NULL unless files were loaded */
};

/* NULL without memory. The element must not be there yet. */
struct definition *dictionary_add(struct dictionary *dictionary, element_id element, enum element_type type,
                                  struct bytes name);
struct definition *dictionary_find(const struct dictionary *dictionary, element_id element);
void dictionary_free(struct dictionary *dictionary);

/* Rows of pen, id, name, type. Fails with "FILE:LINE: cause", also for a name that `is_reserved`. */
MUST_USE bool dictionary_load(struct dictionary *dictionary, const char *path,
                              bool (*is_reserved)(const char *name), struct problem *problem);

/* The elements that the loaded files give this name, in any letter case. Takes a NULL dictionary. */
size_t dictionary_find_name(const struct dictionary *dictionary, const char *name,
                            element_id elements[ELEMENTS_PER_NAME]);

/* Whether the text can name a field in a policy and in JSON. */
bool dictionary_name_is_valid(struct bytes name);

/* A site's word counts before the built-in vendor names, and an exporter's after them. Either may be NULL. */
struct element_names {
    const struct dictionary *site, *exporter_types;
};

enum element_type element_names_type(struct element_names element_names, element_id element);
struct label element_names_label(struct element_names element_names, element_id element);

/* A name that is not IANA's, and so may be another element's too; or NULL. */
const char *element_names_private_name(struct element_names element_names, element_id element);
