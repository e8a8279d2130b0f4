/* Finds the faults in credentials that do not stop them from loading: dates of expiry that are near or past,
 * CRLs that fit no CA, and a revocation of weir's own certificate. */
#include "transport/tls/credential_files.h"

#include <openssl/err.h>

/* Records `end` if it is the file's earliest expiry, and warns if it is near or past. A file keeps its first
 * warning. */
static void check_expiry(const ASN1_TIME *end, const char *what, const char *const paths[],
                         enum credential_file file, const char *consequence, struct credentials *credentials)
{
    struct problem *warning = &credentials->warnings[file];
    const char *path = paths[file];
    int days, seconds;
    struct tm utc;
    if (!end || !ASN1_TIME_diff(&days, &seconds, NULL, end) || !ASN1_TIME_to_tm(end, &utc))
        return;
    if (!credentials->expires[file] || timegm(&utc) < credentials->expires[file])
        credentials->expires[file] = timegm(&utc);
    if (warning->text[0] || days >= CREDENTIAL_WARNING_DAYS)
        return;
    char date[32];
    strftime(date, sizeof date, "%Y-%m-%d %H:%M UTC", &utc);
    if (days < 0 || seconds < 0)
        problem_set(warning, "%s in %s expired on %s; %s", what, path, date, consequence);
    else
        problem_set(warning, "%s in %s expires in %d days, on %s; then %s", what, path, days, date,
                    consequence);
}

static void check_dates(const struct credential_contents *contents, const char *const paths[],
                        struct credentials *credentials)
{
    for (int i = 0; i < sk_X509_num(contents->chain); i++)
        check_expiry(X509_get0_notAfter(sk_X509_value(contents->chain, i)),
                     i ? "an intermediate CA" : "the certificate", paths, CREDENTIAL_CERTIFICATE,
                     "peers will refuse weir", credentials);
    for (int i = 0; i < sk_X509_num(contents->authorities); i++)
        check_expiry(X509_get0_notAfter(sk_X509_value(contents->authorities, i)), "a CA", paths,
                     CREDENTIAL_CA, "weir will refuse its peers", credentials);
    for (int i = 0; i < sk_X509_CRL_num(contents->crls); i++) {
        const X509_CRL *crl = sk_X509_CRL_value(contents->crls, i);
        bool is_delta = crl_is_delta(crl);
        check_expiry(X509_CRL_get0_nextUpdate(crl), is_delta ? "a delta CRL" : "a CRL", paths, CREDENTIAL_CRL,
                     is_delta ? "weir may miss later revocations" : "weir will refuse every peer of its CA",
                     credentials);
    }
}

/* Returns 1 if one of these CAs signed the CRL, -1 if one has the issuer's name but did not sign it, and
 * otherwise 0. */
static int signer_among(X509_CRL *crl, STACK_OF(X509) * authorities)
{
    int verdict = 0;
    for (int i = 0; verdict < 1 && i < sk_X509_num(authorities); i++) {
        X509 *authority = sk_X509_value(authorities, i);
        if (X509_NAME_cmp(X509_get_subject_name(authority), X509_CRL_get_issuer(crl)) == 0)
            verdict = X509_CRL_verify(crl, X509_get0_pubkey(authority)) == 1 ? 1 : -1;
    }
    ERR_clear_error();
    return verdict;
}

static void check_crls(const struct credential_contents *contents, const char *const paths[],
                       struct problem *warnings)
{
    bool any_known = false;
    for (int i = 0; i < sk_X509_CRL_num(contents->crls); i++) {
        X509_CRL *crl = sk_X509_CRL_value(contents->crls, i);
        X509_REVOKED *entry;
        int verdict = signer_among(crl, contents->authorities);
        any_known |= verdict || signer_among(crl, contents->chain) > 0;
        if (verdict < 0)
            problem_set(
                &warnings[CREDENTIAL_CRL],
                "a CRL in %s has the name of a CA in %s, but not its signature; weir will refuse that CA's peers",
                paths[CREDENTIAL_CRL], paths[CREDENTIAL_CA]);
        else if (X509_CRL_get0_by_cert(crl, &entry, sk_X509_value(contents->chain, 0)) == 1)
            problem_set(&warnings[CREDENTIAL_CERTIFICATE],
                        "the certificate in %s is revoked by %s; peers that check will refuse weir",
                        paths[CREDENTIAL_CERTIFICATE], paths[CREDENTIAL_CRL]);
    }
    if (contents->crls && !any_known)
        problem_set(&warnings[CREDENTIAL_CRL],
                    "no CRL in %s is from a CA in %s; weir will refuse every peer whose issuer has none",
                    paths[CREDENTIAL_CRL], paths[CREDENTIAL_CA]);
}

void credential_contents_warn(const struct credential_contents *contents, const char *const paths[],
                              struct credentials *credentials)
{
    check_crls(contents, paths, credentials->warnings);
    check_dates(contents, paths, credentials);
}
