/* Chores with the files that weir writes. They block; those that return an int give an error number. */
#pragma once

#include "weir/base/text.h"

/* Makes the folders above it too. */
int folder_make(const char *path, unsigned mode);

/* Makes it, and checks that files can be made in it. */
int folder_prepare(const char *path, unsigned mode);

/* The names in a folder, sorted, each with its terminator. */
int folder_list(const char *path, struct buffer *names);

/* Appends any text as a file name: all but letters, digits, _, - and a dot inside it become %XX. */
void file_name_put(struct buffer *out, const char *text);

int file_write_at(int fd, struct bytes data, uint64_t offset);

/* Others see the old content or the new, never a part. With `durable`, so does a host that loses power. */
int file_replace(const char *path, struct bytes content, bool durable);

/* Of a file or a folder. */
int file_sync(const char *path);

/* A state file starts with a line that names its kind and format version, and ends with the XXH3 of all
 * before. */
void state_begin(struct buffer *out, const char *title);
void state_end(struct buffer *out);

/* False if the file is damaged or has another title. */
MUST_USE bool state_open(struct bytes file, const char *title, struct cursor *body);
