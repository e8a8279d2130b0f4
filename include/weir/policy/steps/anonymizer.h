/* The methods of the anonymize step, and what a step covers. */
#pragma once

#include "weir/policy/field/field_name.h"

enum anonymize_method { METHOD_CRYPTO_PAN, METHOD_TRUNCATE, METHOD_HASH, METHOD_ZERO };
enum { ANONYMIZE_KEY_LEN = 32, HASHED_TEXT_LEN = 32 };

struct anonymization {
    struct field_list fields, except;
    bool all_addresses, all_macs;
    bool exporter;     /* the sender's own address is hidden too */
    bool any_address;  /* so raw packet bytes must go */
    int method;        /* enum anonymize_method */
    size_t ipv4, ipv6; /* the bits that truncation keeps */
    uint8_t key[ANONYMIZE_KEY_LEN];
};

/* Whether the method makes sense for a field of this type. */
bool anonymization_suits(const struct anonymization *step, enum element_type type);

enum treatment {
    TREAT_NOT,
    TREAT_VALUE,
    TREAT_ID,     /* an ID that may be the exporter's address */
    TREAT_REMOVE, /* it may hold what is to be hidden, and cannot be rewritten */
};

enum treatment anonymization_treatment(const struct anonymization *step, element_id element,
                                       enum element_type type, uint16_t length);

/* Of a value after TREAT_VALUE. */
uint16_t anonymization_length(const struct anonymization *step, enum element_type type, uint16_t length);

/* RFC 6235's anonymizationTechnique. */
uint16_t anonymization_technique(const struct anonymization *step);

/* A step at work, with its cipher and cache; for one thread. */
struct anonymizer;

struct anonymizer *anonymizer_new(const struct anonymization *step);
void anonymizer_free(struct anonymizer *anonymizer);

/* Writes `length` bytes, as anonymization_length gave; `to` may be the value itself. A variable-length
 * value that the method cannot read becomes zeros. */
void anonymizer_apply(struct anonymizer *anonymizer, enum element_type type, struct bytes value, uint8_t *to,
                      size_t length);

/* In place, for 4 or 16 bytes. A number too small to be an address stays. */
void anonymizer_apply_to_id(struct anonymizer *anonymizer, uint8_t *id, size_t length);
