/* The benchmark's source, sink and bare relay. They use loopback only. */
#pragma once

#include "weir/base/bytes.h"
#include "weir/base/clock.h"

#include <netinet/in.h>

enum { IE_SENT_AT = 153 }; /* flowEndMilliseconds, in which a source can put its monotonic microseconds */

/* Settings are words of the form KEY=VALUE. */
const char *setting(const char *key, const char *fallback);
uint64_t number(const char *key, uint64_t fallback);

/* Ends the program unless `ok`. */
void require(bool ok, const char *what);

/* 127.0.0.0 plus `host`. */
struct sockaddr_in local_address(uint32_t host, uint64_t port);
int listen_on(bool stream, uint64_t port);
int connect_from(bool stream, uint32_t host, uint64_t port);
void write_fully(int fd, const uint8_t *data, size_t size);

void run_source(void);
void run_sink(void);
void run_relay(void);
