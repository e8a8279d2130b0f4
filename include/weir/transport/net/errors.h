/* Classifies system errors, and puts them into words for the log. */
#pragma once

#include "weir/base/text.h"

/* Returns whether the error number means that this host is out of descriptors or memory. Such an error is
 * temporary, and says nothing about the peer. */
bool error_is_shortage(int error);

/* Returns the text of strerror with a lower-case first letter, so that it can stand inside a sentence. Any
 * thread may call it. */
struct label errno_label(int error);
