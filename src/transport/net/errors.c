/* Classifies system errors, and puts them into words for the log. */
#include "weir/transport/net/errors.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>

bool error_is_shortage(int error)
{
    return error == EMFILE || error == ENFILE || error == ENOBUFS || error == ENOMEM;
}

struct label errno_label(int error)
{
    struct label scratch, label = label_of(strerror_r(error, scratch.text, sizeof scratch.text));
    label.text[0] = (char)tolower(label.text[0]);
    return label;
}
