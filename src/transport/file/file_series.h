/* Writes a series of IPFIX files (RFC 5655) into one folder. Each file has a hidden name until it is
 * complete, so that a reader never sees half a file.
 *
 * All these functions block, and return 0 or an error number. */
#pragma once

#include "weir/base/text.h"

/* The owner sets `folder`, and sets `fd` to -1. */
struct file_series {
    const char *folder;
    int fd;        /* the file that is being written, or -1 */
    uint64_t size; /* the bytes of whole messages in that file */
    char name[64]; /* the name that it will have when it is complete */
};

/* Creates the folder if needed, and completes the files that a killed weir has left there. The series must
 * have no unfinished file. */
int file_series_open(struct file_series *series);

/* Appends whole messages, and starts a file first if there is none. After a failure, the file holds none of
 * these messages. ENOENT means that someone has removed the file or the folder. */
int file_series_write(struct file_series *series, struct bytes messages);

/* Syncs the file to disk, gives it its visible name and closes it. An empty file is removed instead. Does
 * nothing if there is no file. */
int file_series_complete(struct file_series *series);
