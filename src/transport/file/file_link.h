/* The entry point of file://, for the table in transport.c. This transport has no receiver. */
#pragma once

#include "weir/transport/link_settings.h"

#include <ev.h>

/* Makes a closed link that writes rotating files into the URL's folder. It does not touch the folder until
 * it is opened. Returns NULL if memory runs out. */
struct link *file_link(struct ev_loop *loop, const struct link_settings *settings);
