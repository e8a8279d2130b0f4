/* `weir keygen` writes a random key for the anonymize step. */
#include "cli/arguments.h"
#include "cli/command.h"
#include "weir/base/log.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/rand.h>
#include <stdio.h>
#include <unistd.h>

static int keygen(struct arguments *arguments)
{
    const char *path = arguments->operands.count ? arguments->operands.items[0] : NULL;
    uint8_t key[ANONYMIZE_KEY_LEN];
    char text[2 * sizeof key + 1];
    if (RAND_priv_bytes(key, sizeof key) != 1) {
        log_plain("weir keygen: this system gives no random numbers");
        return EXIT_FAILED;
    }
    for (size_t i = 0; i < sizeof key; i++)
        snprintf(text + 2 * i, 3, "%02x", key[i]);
    text[sizeof text - 1] = '\n';
    /* An existing file is never overwritten. If a key is lost, new records can no longer be matched with
     * those that were anonymised with it. */
    int fd = path ? open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600) : STDOUT_FILENO;
    bool ok = fd >= 0 && write(fd, text, sizeof text) == sizeof text && (!path || close(fd) == 0);
    if (!ok)
        log_plain("weir keygen: cannot write %s: %s", path ? path : "the key", strerror(errno));
    explicit_bzero(key, sizeof key);
    explicit_bzero(text, sizeof text);
    return ok ? EXIT_OK : EXIT_FAILED;
}

const struct command command_keygen = {
    .name = "keygen",
    .summary = "make a key for the anonymize step",
    .help = "Usage: weir keygen [FILE]\n\n"
            "Writes a random key of 64 hex digits, for crypto-pan or hash, to a new FILE\n"
            "that only its owner can read, or else to standard output.\n\n"
            "Example:\n"
            "  weir keygen keys/pan.key\n",
    .operand_count = 1,
    .run = keygen,
};
