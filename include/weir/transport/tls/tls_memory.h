/* Measures what OpenSSL allocates. The bytes that a peer sends say little about that: a header of a few bytes
 * makes it set aside room for all that is announced, and DTLS keeps what comes too early. */
#pragma once

#include <stdint.h>

/* Before the first use of OpenSSL in the process; otherwise nothing is measured. */
void tls_memory_init(void);

/* Until the next call, adds the bytes that this thread takes to `*balance`, less those that it gives back.
 * NULL stops that. */
void tls_memory_meter(int64_t *balance);
