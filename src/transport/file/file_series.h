/* A folder of IPFIX files (RFC 5655), each of which has a hidden name until it is complete. These calls
 * block, and return an error number. */
#pragma once

#include "weir/base/text.h"

struct file_series {
    const char *folder;
    int fd; /* of the file being written, or -1 */
    uint64_t size;
    char name[64];
};

/* Makes the folder, and completes the files that a weir which was killed has left there. */
int file_series_open(struct file_series *series);

/* Starts a file if there is none. After a failure it holds none of these messages. */
int file_series_write(struct file_series *series, struct bytes messages);
int file_series_complete(struct file_series *series);
