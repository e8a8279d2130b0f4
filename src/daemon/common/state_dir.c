/* Opens and locks the state_dir, and builds the paths inside it. */
#include "daemon/common/state_dir.h"

#include "weir/base/files.h"
#include "weir/base/log.h"
#include "weir/base/network/peer.h"
#include "weir/base/table.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <unistd.h>

#define FORMAT_VERSION "1"

enum { NAME_LEN_MAX = 200 };

struct state_dir {
    int lock; /* a descriptor of the folder, or -1 */
    char path[];
};

/* The lock is on the folder itself, so there is no lock file that could be left behind or have the wrong
 * owner. */
static bool create_and_lock(struct state_dir *state, const struct user_config *user, struct problem *problem)
{
    bool is_new = access(state->path, F_OK) < 0;
    int error = folder_make(state->path, 0700);
    if (!error && is_new && user->name && geteuid() == 0 && chown(state->path, user->uid, user->gid) < 0)
        error = errno;
    if (!error && ((state->lock = open(state->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC)) < 0 ||
                   flock(state->lock, LOCK_EX | LOCK_NB) < 0))
        error = errno;
    if (error == EWOULDBLOCK)
        return FAIL(problem, "the state_dir %s is in use by another weir", state->path);
    return !error || FAIL(problem, "cannot use the state_dir %s: %s", state->path, strerror(error));
}

/* Checks the file "version", or writes it if it is missing. */
static bool check_version(struct state_dir *state, const struct user_config *user, struct problem *problem)
{
    const struct state_path version = state_dir_path(state, "version", NULL);
    const char *path = version.text;
    struct buffer text = {0};
    if (access(path, F_OK) == 0) {
        bool ok =
            text_file_read(path, 1 << 20, &text, problem) &&
            (strcmp(buffer_text(&text), FORMAT_VERSION "\n") == 0 ||
             FAIL(problem,
                  "the state_dir %s has the format version '%.*s', and this weir knows only " FORMAT_VERSION,
                  state->path, (int)size_min(strcspn(buffer_text(&text), "\n"), 20), buffer_text(&text)));
        buffer_free(&text);
        return ok;
    }
    int error =
        file_replace(path, (struct bytes){(const uint8_t *)FORMAT_VERSION "\n", sizeof FORMAT_VERSION}, true);
    if (!error && user->name && geteuid() == 0 && lchown(path, user->uid, user->gid) < 0)
        error = errno;
    return !error || FAIL(problem, "cannot write to the state_dir %s: %s", state->path, strerror(error));
}

struct state_dir *state_dir_open(const struct config *config, struct problem *problem)
{
    struct state_dir *state = malloc(sizeof *state + strlen(config->state_dir.path) + 1);
    if (!state)
        out_of_memory();
    state->lock = -1;
    memcpy(state->path, config->state_dir.path, strlen(config->state_dir.path) + 1);
    if (create_and_lock(state, &config->user, problem) && check_version(state, &config->user, problem))
        return state;
    state_dir_close(state);
    return NULL;
}

void state_dir_close(struct state_dir *state)
{
    if (!state)
        return;
    if (state->lock >= 0)
        close(state->lock);

    free(state);
}

/* Builds STATE_DIR/part/name@collector; `name` and `collector` may be NULL. A name that is too long for a
 * file is cut, and ends with a hash that keeps it unique. */
static struct state_path path_of(const struct state_dir *state, const char *part, const char *name,
                                 const char *collector)
{
    struct buffer leaf = {0};
    file_name_put(&leaf, name ? name : "");
    buffer_put_text(&leaf, collector ? "@" : "");
    file_name_put(&leaf, collector ? collector : "");
    if (leaf.failed)
        out_of_memory();
    if (leaf.len > NAME_LEN_MAX) {
        uint64_t hash = hash_bytes(leaf.data, leaf.len, 0);
        leaf.len = NAME_LEN_MAX;
        buffer_printf(&leaf, "~%016llx", (unsigned long long)hash);
    }
    struct state_path path;
    snprintf(path.text, sizeof path.text, "%s/%s%s%s", state->path, part, name ? "/" : "",
             buffer_text(&leaf));
    buffer_free(&leaf);
    return path;
}

struct state_path state_dir_path(const struct state_dir *state, const char *part, const char *name)
{
    return path_of(state, part, name, NULL);
}

struct state_path state_dir_queue(const struct state_dir *state, const struct output_config *output,
                                  size_t worker)
{
    struct state_path path = path_of(state, "queues", output->named.name, output_own_collector(output));
    size_t length = strlen(path.text);
    if (worker)
        snprintf(path.text + length, sizeof path.text - length, "+%zu", worker);
    return path;
}

/* Returns whether `path` is the folder of a configured disk queue, for any worker. */
static bool is_configured(const struct state_dir *state, const struct config *config, const char *path)
{
    const char *plus = strchr(strrchr(path, '/'), '+');
    size_t worker = plus ? strtoul(plus + 1, NULL, 10) : 0;
    for (size_t i = 0; i < config->output_count && worker < WORKERS_MAX; i++)
        if (config->outputs[i].queue.disk &&
            strcmp(state_dir_queue(state, &config->outputs[i], worker).text, path) == 0)
            return true;
    return false;
}

void state_dir_warn_of_unused_queues(const struct state_dir *state, const struct config *config)
{
    struct buffer queues = {0}, files = {0};
    folder_list(state_dir_path(state, "queues", NULL).text, &queues);
    struct bytes names = buffer_bytes(&queues);
    for (const char *name; (name = names_next(&names)); buffer_clear(&files)) {
        struct state_path path;
        snprintf(path.text, sizeof path.text, "%s/queues/%s", state->path, name);
        if (!is_configured(state, config, path.text) && !folder_list(path.text, &files) && files.len)
            log_warn("%s holds records of a disk queue that is not configured; they stay until it is again",
                     path.text);
    }
    buffer_free(&queues);
    buffer_free(&files);
}
