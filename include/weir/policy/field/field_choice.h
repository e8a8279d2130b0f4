/* Chooses the field that gives a name its value, where a record has several that could. Matches, the keys of
 * aggregates and the hash sampler all choose here, so they agree.
 *
 * A flow uses the most preferred field that is not zero, because exporters send zeros in the fields that do
 * not apply. If all are zero, it uses the most preferred one that is no filler. For a counter, zero is a
 * value like any other. The standard elements of a name are preferred equally, so a tunnelled flow uses two
 * addresses. */
#pragma once

#include "weir/policy/field/field_name.h"
#include "weir/wire/context/family.h"

/* The fields of one layout that may give one end of a name its value, the preferred ones first. An element
 * that the layout repeats is here only once, by its first field. */
struct field_choice {
    struct field_candidate {
        uint32_t field; /* the index in the layout */
        uint8_t which;  /* the index in the name's elements */
        uint8_t type;   /* enum element_type */
        bool is_standard;
    } candidates[ELEMENTS_PER_END];
    uint8_t count;
    bool skips_zeros; /* a zero gives way to another candidate */
    bool has_filler;  /* a candidate is a filler in some flows */
};

/* Finds the candidates for an `end` of the name, which is below field_name_ends. */
void field_choice_bind(struct field_choice *choice, const struct field_name *name, size_t end,
                       const struct layout *layout);

/* Returns whether every flow uses all the candidates. */
static inline bool field_choice_is_fixed(const struct field_choice *choice)
{
    return !choice->skips_zeros && !choice->has_filler;
}

/* Sets `users[i]` to the records among `flows` that use candidate i. Returns the records that use any. */
uint64_t field_choice_run(const struct field_choice *choice, const struct batch *batch, struct filler filler,
                          uint64_t flows, uint64_t users[ELEMENTS_PER_END]);

/* Returns the IPv4 address inside a value such as ::ffff:192.0.2.1. Any other value is returned as it is. */
static inline struct bytes address_unmapped(struct bytes value)
{
    return value.len == 16 && !load_u64(value.data) && ip_unmapped(value).len == 4 ? bytes_skip(value, 12)
                                                                                   : value;
}

/* Returns the records among `flows` in which a field is not zero. */
uint64_t field_find_nonzero(const struct batch *batch, size_t field, uint64_t flows);
