/* The settings of the `anonymize` step, and the methods that turn a value into its anonymised one. */
#pragma once

#include "weir/policy/field/field_name.h"

enum anonymize_method { METHOD_CRYPTO_PAN, METHOD_TRUNCATE, METHOD_HASH, METHOD_ZERO };
enum { ANONYMIZE_KEY_LEN = 32, HASHED_TEXT_LEN = 32 };

struct anonymization {
    struct field_list fields, except;
    bool all_addresses, all_macs;
    bool exporter;     /* the exporter's own address is anonymised too */
    bool any_address;  /* some address is anonymised, so fields with raw packet bytes must go */
    int method;        /* enum anonymize_method */
    size_t ipv4, ipv6; /* how many bits `truncate` keeps */
    uint8_t key[ANONYMIZE_KEY_LEN];
};

/* Returns whether the step's method can be used on a field of this type. */
bool anonymization_suits(const struct anonymization *settings, enum element_type type);

/* An anonymizer holds the cipher and the cache of one step. Only one thread may use it. */
struct anonymizer;

/* Returns NULL if memory runs out or OpenSSL fails. `settings` must outlive the anonymizer. */
struct anonymizer *anonymizer_new(const struct anonymization *settings);

/* Frees the anonymizer, or does nothing for NULL. */
void anonymizer_free(struct anonymizer *anonymizer);

/* Writes the anonymised value as `length` bytes at `to`, which may be where `value` is. A hash has at most 32
 * bytes. A variable-length value that the method cannot read becomes zeros. */
void anonymizer_apply(struct anonymizer *anonymizer, enum element_type type, struct bytes value, uint8_t *to,
                      size_t length);

/* Anonymises an ID of 4, 8 or 16 bytes as if it were an address, in place. Eight bytes count as two IPv4
 * addresses. A number that is too small to be an address stays as it is. */
void anonymizer_apply_to_id(struct anonymizer *anonymizer, uint8_t *id, size_t length);
