#include "weir/daemon/keyring.h"

#include "weir/transport/credentials.h"

#include <stdlib.h>

struct keyring {
    const struct config *config;
    struct credentials *credentials[]; /* by the index of their tls entry */
};

static const struct path_setting *setting_of(const struct tls_config *tls, size_t file)
{
    const struct path_setting *settings[CREDENTIAL_FILE_COUNT] = {
        [CREDENTIAL_CERTIFICATE] = &tls->certificate,
        [CREDENTIAL_KEY] = &tls->key,
        [CREDENTIAL_CA] = &tls->ca,
        [CREDENTIAL_CRL] = &tls->crl,
        [CREDENTIAL_PASSPHRASE] = &tls->passphrase_file};
    return settings[file];
}

static struct credentials *load(const struct tls_config *tls, struct problem *problem)
{
    const char *paths[CREDENTIAL_FILE_COUNT];
    for (size_t file = 0; file < CREDENTIAL_FILE_COUNT; file++)
        paths[file] = setting_of(tls, file)->path;
    struct credentials *credentials = credentials_load(paths, problem);
    if (!credentials)
        place_prefix(problem, setting_of(tls, problem->offset)->place);
    return credentials;
}

void keyring_log_warnings(const struct keyring *keyring)
{
    for (size_t i = 0; i < keyring->config->tls_count; i++) {
        for (size_t file = 0; file < CREDENTIAL_FILE_COUNT; file++) {
            struct problem warning = keyring->credentials[i]->warnings[file];
            if (!warning.text[0])
                continue;
            problem_prefix(&warning, "warning: ");
            place_prefix(&warning, setting_of(&keyring->config->tls[i], file)->place);
            log_plain("%s", warning.text);
        }
    }
}

struct keyring *keyring_load(const struct config *config, struct problem *problem)
{
    struct keyring *keyring = calloc(1, sizeof *keyring + config->tls_count * sizeof(struct credentials *));
    if (!keyring)
        out_of_memory();
    keyring->config = config;
    for (size_t i = 0; i < config->tls_count; i++) {
        if (!(keyring->credentials[i] = load(&config->tls[i], problem))) {
            keyring_free(keyring);
            return NULL;
        }
    }
    return keyring;
}

void keyring_free(struct keyring *keyring)
{
    for (size_t i = 0; keyring && i < keyring->config->tls_count; i++)
        credentials_free(keyring->credentials[i]);
    free(keyring);
}

const struct credentials *keyring_get(const struct keyring *keyring, const struct tls_config *tls,
                                      const struct url *url)
{
    return url_is(url, SCHEME_SECURE) ? keyring->credentials[tls - keyring->config->tls] : NULL;
}

struct link *keyring_link(const struct keyring *keyring, struct ev_loop *loop, struct disk *disk,
                          const struct output_config *output, size_t collector)
{
    const struct collector_config *config = &output->collectors.items[collector];
    return link_new(loop, &(struct link_settings){
                              .url = &config->url,
                              .credentials = keyring_get(keyring, output->tls, &config->url),
                              .name = config->name,
                              .sctp = &output->sctp,
                              .rehandshake = output->rehandshake,
                              .timeout = output->timeout,
                              .resolve = output->resolve,
                              .source = output->source.prefix.host_bits ? (struct ip_address){.len = 0}
                                                                        : output->source.prefix.address,
                              .source_by_message = source_is_per_exporter(&output->source),
                              .rotate = {output->rotate.interval, output->rotate.size},
                              .disk = disk});
}
