/* Measures the memory that OpenSSL allocates, so that a listener can limit what handshakes hold.
 *
 * Counting the bytes that a peer sends is not enough. A header of a few bytes makes OpenSSL reserve room for
 * the whole message that it announces, and DTLS keeps the messages that arrive too early. */
#pragma once

#include <stdint.h>

/* Installs the allocator that measures. Call it before the process first uses OpenSSL, or nothing is
 * measured. */
void tls_memory_init(void);

/* Until the next call, the bytes that OpenSSL allocates on this thread are added to `*balance`, and those
 * that it frees are subtracted. NULL stops the measuring. */
void tls_memory_meter(int64_t *balance);
