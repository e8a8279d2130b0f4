/* A dictionary gives names and types to information elements that weir does not have built in. A site's
 * dictionary is loaded from CSV files. An exporter's dictionary is filled from its type records (RFC
 * 5610). */
#pragma once

#include "weir/base/table.h"
#include "weir/wire/element/element.h"

/* The name and type of one element. */
struct definition {
    struct table_entry entry;
    struct definition *next;
    element_id element;
    enum element_type type; /* TYPE_unknown if the type records about the element conflict */
    char name[];            /* may be empty */
};

/* A zeroed struct is an empty dictionary. */
struct dictionary {
    struct table by_element;
    struct definition *first; /* all definitions, the newest first */
    struct site_index *site;  /* the index by name; NULL unless files were loaded */
};

/* Adds a definition with a copy of `name`, or returns NULL if there is no memory. The dictionary must not
 * define the element yet. */
struct definition *dictionary_add(struct dictionary *dictionary, element_id element, enum element_type type,
                                  struct bytes name);

/* Returns the element's definition, or NULL. `dictionary` may be NULL. */
struct definition *dictionary_find(const struct dictionary *dictionary, element_id element);

/* Frees all definitions and leaves an empty dictionary. */
void dictionary_free(struct dictionary *dictionary);

/* Adds the rows of a CSV file with the columns pen, id, name and type. A name for which `is_reserved` returns
 * true is an error. An error in a row is reported as "FILE:LINE: cause", and the rows before it stay in the
 * dictionary. */
MUST_USE bool dictionary_load(struct dictionary *dictionary, const char *path,
                              bool (*is_reserved)(const char *name), struct problem *problem);

/* Finds the elements to which the loaded files give this name, in any letter case, and returns how many there
 * are. `dictionary` may be NULL. */
size_t dictionary_find_name(const struct dictionary *dictionary, const char *name,
                            element_id elements[ELEMENTS_PER_NAME]);

/* Returns whether the text can name a field in a policy and in JSON: a letter, followed by letters, digits, _
 * or -, and at most 80 bytes in all. */
bool dictionary_name_is_valid(struct bytes name);

/* The dictionaries that apply to one exporter's records; either may be NULL. An element is looked up first in
 * the site's dictionary, then among the built-in elements, and last in the exporter's dictionary. */
struct element_names {
    const struct dictionary *site, *exporter_types;
};

/* Returns the element's type, or TYPE_unknown if nothing defines it. */
enum element_type element_names_type(struct element_names element_names, element_id element);

/* Returns the element's name from a dictionary, or else what element_label returns. */
struct label element_names_label(struct element_names element_names, element_id element);

/* Returns the name that a dictionary or the built-in vendor table gives the element, or NULL if there is
 * none. Unlike IANA's names, such a name may belong to other elements too. */
const char *element_names_private_name(struct element_names element_names, element_id element);
