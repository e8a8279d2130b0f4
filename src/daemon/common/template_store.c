/* Moves the saved state of a listener's domains between its ingest and its folder. */
#include "daemon/common/template_store.h"

#include "weir/base/files.h"
#include "weir/transport/net/reuseport.h"

#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

enum { FILE_MAX = 64 << 20, BACKLOG_MAX = 64 << 20 };

/* Restores one domain, whose age is that of the file. A ".new" file is left from a write that never
 * finished. */
static bool load_file(const char *path, struct ingest *ingest, struct instant now)
{
    struct buffer file = {0};
    struct problem problem;
    struct stat status;
    bool ok =
        !strstr(strrchr(path, '/'), ".new") && stat(path, &status) == 0 &&
        file_read(path, FILE_MAX, &file, &problem) &&
        ingest_restore(
            ingest, buffer_bytes(&file),
            mono_max(now.wall_ms - SECONDS(status.st_mtim.tv_sec) - status.st_mtim.tv_nsec / 1000000, 0),
            now.mono);
    buffer_free(&file);
    return ok;
}

/* A file's name starts with its exporter's address, and the file goes to the worker that receives from that
 * address. The first worker takes any file with another name. */
static bool belongs_to_worker(const char *name, const struct worker_env *env)
{
    struct label text;
    struct ip_address address;
    snprintf(text.text, sizeof text.text, "%.*s", (int)strcspn(name, "_%"), name);
    return env->index == (ip_parse(text.text, &address) ? reuseport_index(&address, env->count) : 0);
}

void template_store_load(const char *folder, struct ingest *ingest, const struct worker_env *env,
                         const char *who)
{
    struct buffer list = {0}, path = {0};
    size_t restored = 0, discarded = 0;
    int error = folder_list(folder, &list);
    if (error)
        log_warn("%s: cannot read %s: %s", who, folder, strerror(error));
    struct bytes names = buffer_bytes(&list);
    for (const char *name; !error && (name = names_next(&names)); buffer_clear(&path)) {
        if (!belongs_to_worker(name, env))
            continue;
        buffer_printf(&path, "%s/%s", folder, name);
        if (path.failed)
            out_of_memory();
        if (load_file(buffer_text(&path), ingest, clock_now()))
            restored++;
        else
            discarded += unlink(buffer_text(&path)) == 0;
    }
    if (restored)
        log_info("%s: remembers the templates of %zu domain%s", who, restored, plural(restored));
    if (discarded)
        log_info("%s: discarded the templates of %zu domain%s, as too old or damaged", who, discarded,
                 plural(discarded));
    buffer_free(&list);
    buffer_free(&path);
}

void template_store_save(const char *folder, struct ingest *ingest, struct state_writer *writer, bool all)
{
    struct buffer file = {0}, path = {0};
    for (struct saved_state_change change;
         (all || writer->backlog < BACKLOG_MAX) && ingest_next_change(ingest, &change, &file);
         buffer_clear(&path)) {
        buffer_printf(&path, "%s/%s", folder, change.name.text);
        state_write(writer, buffer_text(&path), change.gone ? NULL : &file, false);
    }
    buffer_free(&file);
    buffer_free(&path);
}
