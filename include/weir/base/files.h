/* Operations on the files and folders that weir writes, and the framing of its state files. The operations
 * block. Those that return an int return 0 or an errno value. */
#pragma once

#include "weir/base/text.h"

/* Creates a folder with `mode`, and any missing parent with mode 0755. The folder may already exist. */
int folder_make(const char *path, unsigned mode);

/* Calls folder_make, then checks that this process can read the folder and create files in it. */
int folder_prepare(const char *path, unsigned mode);

/* Appends the names in a folder, without "." and "..", as sorted NUL-terminated strings. */
int folder_list(const char *path, struct buffer *names);

/* Appends `text` so that it is safe as a file name. Letters, digits, _, - and any dot but a leading one are
 * kept. Every other byte becomes %XX. */
void file_name_put(struct buffer *out, const char *text);

/* Writes all of `data` at `offset`, and continues after short writes. */
int file_write_at(int fd, struct bytes data, uint64_t offset);

/* Replaces a file atomically: readers see the old content or the new, never a part. With `durable`, that also
 * holds after the host loses power. */
int file_replace(const char *path, struct bytes content, bool durable);

/* Calls fsync on a file or a folder. */
int file_sync(const char *path);

/* Empties `out` and starts a state file in it. The first line is `title`, which names the kind of file and
 * its format version. */
void state_begin(struct buffer *out, const char *title);

/* Ends a state file with a checksum, the XXH3 hash of everything before it. */
void state_end(struct buffer *out);

/* Sets `body` to the bytes between a state file's title and its checksum. Returns false if the file is
 * damaged or has another title. */
MUST_USE bool state_open(struct bytes file, const char *title, struct cursor *body);
