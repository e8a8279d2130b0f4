/* Reads certificates, CRLs and the private key from PEM or DER files. It tolerates what editors do to text
 * files, and explains the damage that it cannot repair. */
#include "transport/tls/credential_files.h"

#include "weir/base/arena.h"
#include "weir/base/text.h"

#include <openssl/decoder.h>
#include <openssl/err.h>

enum { FILE_MAX = 16 << 20, CRL_FILE_MAX = 64 << 20, PASSPHRASE_FILE_MAX = 64 << 10, ITEMS_MAX = 1024 };

static bool starts_with(const char *text, const char *start)
{
    return strncmp(text, start, strlen(start)) == 0;
}

/* Copies the PEM blocks of the text `rest` to `bio`, in the strict layout that OpenSSL needs.
 *
 * OpenSSL silently skips a block that is indented, or that lacks its first or last line. It also takes any
 * blank line for the end of the block's headers. So it gets only the blocks, without indentation, and with a
 * blank line only after headers. */
static bool write_blocks(const char *path, char *rest, BIO *bio, struct problem *problem)
{
    static const char begin[] = "-----BEGIN ", end[] = "-----END ";
    bool inside = false, after_header = false;
    for (size_t number = 1; rest; number++) {
        for (char *line = text_trim(strsep(&rest, "\n")), *next; *line && *line != '#'; line = next) {
            bool ends = starts_with(line, end), is_header = strchr(line, ':');
            if (ends && !inside)
                return FAIL(problem, "%s:%zu: this block has no whole line '%s...'", path, number, begin);
            if (inside && strstr(line, begin) && !ends)
                return FAIL(problem, "%s:%zu: the block above has no whole line '%s...'", path, number, end);
            inside |= starts_with(line, begin);
            /* If files without a final newline were joined, the next block begins on this same line. */
            if (!ends || !(next = strstr(line, begin)))
                next = line + strlen(line);
            if (inside) {
                BIO_puts(bio, after_header && !is_header ? "\n" : "");
                BIO_write(bio, line, (int)(next - line));
                BIO_puts(bio, "\n");
            }
            after_header = inside && is_header;
            inside &= !ends;
        }
    }
    return true;
}

/* Returns a memory BIO with the file's content, which the caller frees, or NULL on failure. Sets `*der` to
 * whether the content is DER.
 *
 * DER starts with a SEQUENCE (0x30). Either its length takes several bytes, or an INTEGER (2) follows a
 * length of one byte. Anything else is read as PEM text, in whatever encoding an editor has left it. */
static BIO *open_file(const char *path, size_t limit, bool *der, struct problem *problem)
{
    struct buffer raw = {0}, text = {0};
    BIO *bio = BIO_new(BIO_s_secmem());
    bool ok = bio ? file_read(path, limit, &raw, problem) : FAIL(problem, "out of memory");
    *der = ok && raw.len > 2 && raw.data[0] == 0x30 && (raw.data[1] & 0x80 || raw.data[2] == 2);
    if (*der)
        BIO_write(bio, raw.data, (int)raw.len);
    else if (ok)
        ok = text_decode(path, buffer_bytes(&raw), &text, problem) &&
             write_blocks(path, (char *)text.data, bio, problem);
    secret_free(&raw);
    secret_free(&text);
    if (!ok) {
        BIO_free(bio);
        return NULL;
    }
    BIO_set_mem_eof_return(bio, 0);
    return bio;
}

/* Returns whether more than line ends is left to read. */
static bool has_more(BIO *bio)
{
    char *rest;
    long length = BIO_get_mem_data(bio, &rest);
    while (length > 0 && (rest[length - 1] == '\n' || rest[length - 1] == '\r'))
        length--;
    return length > 0;
}

/* Reads all certificates or all CRLs of a file, and fails if there is none. `take` adds the next item to
 * `stack`. It returns false both at the end and at a damaged item. `what` names the kind of item in
 * messages. */
static bool load_items(const char *path, size_t limit, const char *what,
                       bool (*take)(BIO *bio, bool der, void *stack), void *stack, struct problem *problem)
{
    bool der, taken = true;
    BIO *bio = open_file(path, limit, &der, problem);
    if (!bio)
        return false;
    int count = 0;
    ERR_clear_error();
    while (count <= ITEMS_MAX && has_more(bio) && (taken = take(bio, der, stack)))
        count++;
    BIO_free(bio);
    /* In PEM, blocks of other kinds may follow the last item. Only the error queue tells that from damage. */
    if (!taken && (der ? count > 0 : ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE))
        return FAIL(problem, "%s holds a damaged %s: %s", path, what, openssl_reason());
    ERR_clear_error();
    if (count > ITEMS_MAX)
        return FAIL(problem, "%s holds more than %d %ss", path, ITEMS_MAX, what);
    return count > 0 || FAIL(problem, "%s holds no %s in PEM or DER form", path, what);
}

static bool take_certificate(BIO *bio, bool der, void *stack)
{
    X509 *next = der ? d2i_X509_bio(bio, NULL) : PEM_read_bio_X509(bio, NULL, NULL, (void *)"");
    if (next && !sk_X509_push((STACK_OF(X509) *)stack, next))
        out_of_memory();
    return next;
}

static bool take_crl(BIO *bio, bool der, void *stack)
{
    X509_CRL *next = der ? d2i_X509_CRL_bio(bio, NULL) : PEM_read_bio_X509_CRL(bio, NULL, NULL, (void *)"");
    if (next && !sk_X509_CRL_push((STACK_OF(X509_CRL) *)stack, next))
        out_of_memory();
    return next;
}

static bool load_certificates(const char *path, STACK_OF(X509) * *certificates, struct problem *problem)
{
    *certificates = sk_X509_new_null();
    return load_items(path, FILE_MAX, "certificate", take_certificate, *certificates, problem);
}

static bool load_crls(const char *path, STACK_OF(X509_CRL) * *crls, struct problem *problem)
{
    *crls = sk_X509_CRL_new_null();
    return load_items(path, CRL_FILE_MAX, "CRL", take_crl, *crls, problem);
}

struct passphrase {
    const char *text; /* NULL if none is given */
    bool asked;       /* OpenSSL asked for it, so the key is encrypted */
};

/* Gives OpenSSL the first line of the passphrase. It replaces OpenSSL's prompt, at which a daemon would
 * hang. */
static int supply_passphrase(char *buffer, int size, int writing, void *argument)
{
    (void)writing;
    struct passphrase *passphrase = argument;
    passphrase->asked = true;
    size_t length = passphrase->text ? strcspn(passphrase->text, "\r\n") : SIZE_MAX;
    if (length > (size_t)size)
        return -1;
    memcpy(buffer, passphrase->text, length);
    return (int)length;
}

static EVP_PKEY *read_key(BIO *bio, bool der, struct passphrase *passphrase)
{
    if (!der)
        return PEM_read_bio_PrivateKey(bio, NULL, supply_passphrase, passphrase);
    EVP_PKEY *key = NULL;
    OSSL_DECODER_CTX *decoder =
        OSSL_DECODER_CTX_new_for_pkey(&key, "DER", NULL, NULL, EVP_PKEY_KEYPAIR, NULL, NULL);
    if (decoder && OSSL_DECODER_CTX_set_pem_password_cb(decoder, supply_passphrase, passphrase))
        OSSL_DECODER_from_bio(decoder, bio);
    OSSL_DECODER_CTX_free(decoder);
    return key;
}

/* Returns the first line that is neither blank nor a comment, trimmed. It changes the text. */
static const char *first_filled_line(char *rest)
{
    while (rest) {
        const char *line = text_trim(strsep(&rest, "\n"));
        if (*line && *line != '#')
            return line;
    }
    return "";
}

/* Reads the key, and tries each of the candidates as its passphrase. With a `passphrase_path`, the candidates
 * are the three that load_key lists. */
static bool unlock_key(const char *path, const char *const candidates[], size_t count,
                       const char *passphrase_path, EVP_PKEY **key, struct problem *problem)
{
    bool der;
    BIO *source = open_file(path, FILE_MAX, &der, problem);
    if (!source)
        return false;
    char *content;
    long length = BIO_get_mem_data(source, &content);
    struct passphrase passphrase = {0};
    for (size_t i = 0; i < count && !*key && length; i++) {
        BIO *bio = BIO_new_mem_buf(content, (int)length);
        passphrase.text = candidates[i];
        *key = bio ? read_key(bio, der, &passphrase) : NULL;
        BIO_free(bio);
        ERR_clear_error();
    }
    BIO_free(source);
    if (*key)
        return true;
    if (!passphrase.asked)
        return FAIL(problem, "%s holds no private key in PEM or DER form", path);
    if (!passphrase_path)
        return FAIL(problem, "the key %s is encrypted; name its passphrase_file (--passphrase-file)", path);
    return FAIL(problem, "the passphrase in %s does not open the key %s%s", passphrase_path, path,
                strstr(candidates[1], TEXT_UNREADABLE) ? "; the passphrase is not saved as UTF-8"
                : !*candidates[1]                      ? "; there is no passphrase in that file"
                                                       : "");
}

static bool load_key(const char *const paths[], EVP_PKEY **key, struct problem *problem)
{
    const char *path = paths[CREDENTIAL_KEY], *passphrase_path = paths[CREDENTIAL_PASSPHRASE];
    problem->offset = passphrase_path ? CREDENTIAL_PASSPHRASE : CREDENTIAL_KEY;
    if (!passphrase_path)
        return unlock_key(path, (const char *[]){NULL}, 1, NULL, key, problem);
    struct buffer raw = {0}, text = {0}, trimmed = {0};
    bool ok = file_read(passphrase_path, PASSPHRASE_FILE_MAX, &raw, problem) &&
              text_decode(passphrase_path, buffer_bytes(&raw), &text, problem) &&
              text_decode(passphrase_path, buffer_bytes(&raw), &trimmed, problem);
    if (ok) {
        /* Spaces, a # and the bytes of a code page may or may not be part of a passphrase. So the file is
         * read in three ways, and the key shows which is right. */
        const char *candidates[] = {buffer_text(&text), first_filled_line((char *)trimmed.data),
                                    buffer_text(&raw)};
        problem->offset = CREDENTIAL_KEY;
        ok = unlock_key(path, candidates, COUNT_OF(candidates), passphrase_path, key, problem);
    }
    secret_free(&raw);
    secret_free(&text);
    secret_free(&trimmed);
    return ok;
}

bool credential_contents_load(struct credential_contents *contents, const char *const paths[],
                              struct problem *problem)
{
    problem->offset = CREDENTIAL_CERTIFICATE;
    if (!load_certificates(paths[CREDENTIAL_CERTIFICATE], &contents->chain, problem) ||
        !load_key(paths, &contents->key, problem))
        return false;
    if (X509_check_private_key(sk_X509_value(contents->chain, 0), contents->key) != 1) {
        ERR_clear_error();
        return FAIL(problem, "the key %s does not match the certificate %s", paths[CREDENTIAL_KEY],
                    paths[CREDENTIAL_CERTIFICATE]);
    }
    problem->offset = CREDENTIAL_CA;
    if (!load_certificates(paths[CREDENTIAL_CA], &contents->authorities, problem))
        return false;
    problem->offset = CREDENTIAL_CRL;
    return !paths[CREDENTIAL_CRL] || load_crls(paths[CREDENTIAL_CRL], &contents->crls, problem);
}

void credential_contents_free(struct credential_contents *contents)
{
    sk_X509_pop_free(contents->chain, X509_free);
    sk_X509_pop_free(contents->authorities, X509_free);
    sk_X509_CRL_pop_free(contents->crls, X509_CRL_free);
    EVP_PKEY_free(contents->key);
}
