/* The methods of anonymisation: Crypto-PAn, truncation, a keyed hash (HMAC-SHA-256) and zeros. */
#include "weir/policy/steps/anonymizer.h"

#include "weir/wire/element/value.h"

#include <assert.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <stdlib.h>

enum { BLOCK = 16, CACHE_BITS = 16 };

struct anonymizer {
    const struct anonymization *settings;
    EVP_CIPHER_CTX *cipher;
    EVP_MAC_CTX *mac;
    uint8_t pad[BLOCK];
    /* Crypto-PAn caches its IPv4 results, because the same hosts appear in many flows. An unused slot has the
     * address 0.0.0.0. */
    struct {
        uint32_t address, flips;
    } cache[];
};

/* Works out which bits of the address Crypto-PAn flips. Bit i of `flips` is the top bit of an AES block made
 * of the address's first i bits and the rest of the pad. The blocks are independent, so one call encrypts
 * them all. If that call fails, the flips turn the address into zeros, so that it cannot leak. */
static void crypto_pan_flips(struct anonymizer *anonymizer, struct bytes address, uint8_t *flips)
{
    assert(address.len == 4 || address.len == 16);
    uint8_t blocks[128][BLOCK], block[BLOCK];
    size_t bits = address.len * 8;
    memcpy(block, anonymizer->pad, BLOCK);
    for (size_t i = 0; i < bits; i++) {
        uint8_t bit = (uint8_t)(0x80 >> i % 8);
        memcpy(blocks[i], block, BLOCK);
        block[i / 8] = (uint8_t)((block[i / 8] & ~bit) | (address.data[i / 8] & bit));
    }
    int written;
    if (!EVP_EncryptUpdate(anonymizer->cipher, blocks[0], &written, blocks[0], (int)(bits * BLOCK))) {
        memcpy(flips, address.data, address.len);
        return;
    }
    memset(flips, 0, address.len);
    for (size_t i = 0; i < bits; i++)
        flips[i / 8] |= (uint8_t)((blocks[i][0] & 0x80) >> i % 8);
}

static void crypto_pan(struct anonymizer *anonymizer, struct bytes address, uint8_t *to)
{
    uint8_t flips[BLOCK];
    if (address.len == 16) {
        crypto_pan_flips(anonymizer, address, flips);
        for (size_t i = 0; i < address.len; i++)
            to[i] = address.data[i] ^ flips[i];
        return;
    }
    uint32_t number = load_u32(address.data), slot = number * 2654435761U >> (32 - CACHE_BITS);
    if (anonymizer->cache[slot].address != number) {
        crypto_pan_flips(anonymizer, address, flips);
        anonymizer->cache[slot].address = number;
        anonymizer->cache[slot].flips = load_u32(flips);
    }
    store_u32(to, number ^ anonymizer->cache[slot].flips);
}

static bool start_crypto_pan(struct anonymizer *anonymizer)
{
    const uint8_t *key = anonymizer->settings->key;
    uint8_t flips[4];
    int written;
    if (!(anonymizer->cipher = EVP_CIPHER_CTX_new()) ||
        !EVP_EncryptInit_ex(anonymizer->cipher, EVP_aes_128_ecb(), NULL, key, NULL) ||
        !EVP_EncryptUpdate(anonymizer->cipher, anonymizer->pad, &written, key + BLOCK, BLOCK))
        return false;
    crypto_pan_flips(anonymizer, (struct bytes){(const uint8_t[4]){0}, 4}, flips);
    /* A lookup of 0.0.0.0 goes to slot 0 and finds it filled, so that slot needs the real result. */
    anonymizer->cache[0].flips = load_u32(flips);
    return true;
}

static bool start_hash(struct anonymizer *anonymizer)
{
    EVP_MAC *hmac = EVP_MAC_fetch(NULL, "HMAC", NULL);
    anonymizer->mac = hmac ? EVP_MAC_CTX_new(hmac) : NULL;
    EVP_MAC_free(hmac);
    const OSSL_PARAM digest[] = {OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, (char *)"SHA256", 0),
                                 OSSL_PARAM_construct_end()};
    return anonymizer->mac &&
           EVP_MAC_init(anonymizer->mac, anonymizer->settings->key, ANONYMIZE_KEY_LEN, digest);
}

struct anonymizer *anonymizer_new(const struct anonymization *settings)
{
    size_t slots = settings->method == METHOD_CRYPTO_PAN ? 1U << CACHE_BITS : 0;
    struct anonymizer *anonymizer = calloc(1, sizeof *anonymizer + slots * sizeof anonymizer->cache[0]);
    if (!anonymizer)
        return NULL;
    anonymizer->settings = settings;
    if (settings->method == METHOD_CRYPTO_PAN ? start_crypto_pan(anonymizer)
                                              : settings->method != METHOD_HASH || start_hash(anonymizer))
        return anonymizer;
    anonymizer_free(anonymizer);
    return NULL;
}

void anonymizer_free(struct anonymizer *anonymizer)
{
    if (!anonymizer)
        return;
    EVP_CIPHER_CTX_free(anonymizer->cipher);
    EVP_MAC_CTX_free(anonymizer->mac);
    free(anonymizer);
}

/* A text is hashed without its padding, and a number as eight bytes, so that equal values give equal hashes.
 * The hash of a text is written in hex digits. An empty value, or a failure of OpenSSL, gives zeros. */
static void hash(struct anonymizer *anonymizer, enum element_type type, struct bytes value, uint8_t *to,
                 size_t length)
{
    static const char digits[] = "0123456789abcdef";
    enum value_class value_class = type_info(type)->value_class;
    uint8_t digest[32], number[8];
    assert(length <= sizeof digest);
    if (value_class == VALUE_STRING) {
        value = value_string(value);
    } else if (value_class == VALUE_UNSIGNED && value.len <= 8) {
        store_u64(number, load_uint(value));
        value = (struct bytes){number, sizeof number};
    }
    size_t written;
    if (!value.len || !EVP_MAC_init(anonymizer->mac, NULL, 0, NULL) ||
        !EVP_MAC_update(anonymizer->mac, value.data, value.len) ||
        !EVP_MAC_final(anonymizer->mac, digest, &written, sizeof digest)) {
        memset(to, 0, length);
        return;
    }
    for (size_t i = 0; i < length; i++)
        to[i] =
            value_class == VALUE_STRING ? (uint8_t)digits[digest[i / 2] >> (i % 2 ? 0 : 4) & 15] : digest[i];
}

void anonymizer_apply(struct anonymizer *anonymizer, enum element_type type, struct bytes value, uint8_t *to,
                      size_t length)
{
    const struct anonymization *settings = anonymizer->settings;
    if (settings->method == METHOD_HASH) {
        hash(anonymizer, type, value, to, length);
    } else if (settings->method == METHOD_ZERO || value.len != length || (length != 4 && length != 16)) {
        memset(to, 0, length);
    } else if (settings->method == METHOD_CRYPTO_PAN) {
        crypto_pan(anonymizer, value, to);
    } else {
        memmove(to, value.data, length);
        ip_keep_prefix(to, length, length == 4 ? settings->ipv4 : settings->ipv6);
    }
}

void anonymizer_apply_to_id(struct anonymizer *anonymizer, uint8_t *id, size_t length)
{
    assert(length == 4 || length == 8 || length == 16);
    if (length == 8) {
        anonymizer_apply_to_id(anonymizer, id, 4);
        anonymizer_apply_to_id(anonymizer, id + 4, 4);
    } else if (length == 4 ? id[0] != 0 : !bytes_all_zero((struct bytes){id, length})) {
        anonymizer_apply(anonymizer, length == 4 ? TYPE_ipv4Address : TYPE_ipv6Address,
                         (struct bytes){id, length}, id, length);
    }
}
