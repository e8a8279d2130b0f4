/* weir-load is the benchmark's traffic program. It has three roles: the source of records, the sink that
 * counts them, and the bare relay that weir is compared with. All three use loopback only. A helper that
 * fails ends the program. */
#pragma once

#include "weir/base/bytes.h"
#include "weir/base/clock.h"

#include <netinet/in.h>

/* The element flowEndMilliseconds. To measure latency, the source puts the time of sending into this field,
 * in microseconds of the monotonic clock. */
enum { IE_SENT_AT = 153 };

/* Returns the value of the command-line argument KEY=VALUE, or `fallback` if there is no such argument. */
const char *setting(const char *key, const char *fallback);

/* Does the same as `setting` for a decimal value. */
uint64_t number(const char *key, uint64_t fallback);

/* If `ok` is false, prints `what` with the text of errno and ends the program. */
void require(bool ok, const char *what);

/* Returns the loopback address 127.0.0.0 + `host`, with this port. */
struct sockaddr_in local_address(uint32_t host, uint64_t port);

/* Returns a blocking socket that receives at 127.0.0.1. It uses TCP if `stream` is true, and otherwise UDP.
 */
int listen_on(bool stream, uint64_t port);

/* Returns a blocking socket that is connected from 127.0.0.0 + `host` to `port` at 127.0.0.1. */
int connect_from(bool stream, uint32_t host, uint64_t port);

/* Blocks until all the bytes are written. */
void write_fully(int fd, const uint8_t *data, size_t size);

/* Sends flows, and returns when standard input ends. source.c describes the settings. */
void run_source(void);

/* Counts flows, and returns when standard input ends. sink.c describes the settings. */
void run_sink(void);

/* Copies bytes until the program is killed. relay.c describes the settings. */
void run_relay(void);
