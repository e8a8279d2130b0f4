/* Decodes signed, floating-point, time and string values, and encodes times. */
#include "weir/wire/element/value.h"

#define NTP_SECONDS_AT_1970 2208988800U

bool value_signed(struct bytes value, int64_t *number)
{
    if (!value.len || value.len > 8)
        return false;
    uint64_t sign = 1ULL << (value.len * 8 - 1);
    *number = (int64_t)((load_uint(value) ^ sign) - sign);
    return true;
}

bool value_float(struct bytes value, double *number)
{
    if (value.len == 4) {
        uint32_t bits = load_u32(value.data);
        float single;
        memcpy(&single, &bits, sizeof single);
        *number = single;
    } else if (value.len == 8) {
        uint64_t bits = load_u64(value.data);
        memcpy(number, &bits, sizeof *number);
    }
    return value.len == 4 || value.len == 8;
}

/* Returns 0 for a type that is not encoded as an NTP timestamp. */
static uint64_t ntp_units_per_second(enum element_type type)
{
    return type == TYPE_dateTimeMicroseconds ? 1000000 : type == TYPE_dateTimeNanoseconds ? 1000000000 : 0;
}

bool value_time(enum element_type type, struct bytes value, uint64_t *number)
{
    uint64_t units = ntp_units_per_second(type);
    if (!units)
        return value_unsigned(value, number);
    if (value.len != 8)
        return false;
    /* The unsigned subtraction stays correct when the NTP seconds wrap in 2036. A value of all zeros means
     * "not set", and stays 0. */
    uint32_t seconds = load_u32(value.data) - NTP_SECONDS_AT_1970;
    uint32_t ignored = type == TYPE_dateTimeMicroseconds ? 0x7ff : 0; /* RFC 7011 6.1.9 */
    uint64_t fraction = ((load_u32(value.data + 4) & ~ignored) * units + (1ULL << 31)) >> 32;
    *number = bytes_all_zero(value) ? 0 : seconds * units + fraction;
    return true;
}

uint64_t time_to_wire(enum element_type type, uint64_t time)
{
    uint64_t units = ntp_units_per_second(type);
    if (!units)
        return time;
    /* The fraction is rounded up, so that readers who truncate it and readers who round it agree.
     * Microseconds leave the low 11 bits clear (RFC 7011 6.1.9). */
    uint64_t fraction = (((time % units) << 32) + units - 1) / units;
    if (type == TYPE_dateTimeMicroseconds)
        fraction = (fraction + 0x7ff) & ~0x7ffULL;
    return (time / units + NTP_SECONDS_AT_1970) << 32 | fraction;
}

struct bytes value_string(struct bytes value)
{
    while (value.len && !value.data[value.len - 1])
        value.len--;
    return value;
}

/* Tests eight bytes at a time, because most strings are ASCII and need no further check. */
static bool is_ascii(const uint8_t *text, size_t length)
{
    uint64_t bits = 0, word;
    size_t at = 0;
    for (; at + sizeof word <= length; at += sizeof word) {
        memcpy(&word, text + at, sizeof word);
        bits |= word;
    }
    for (; at < length; at++)
        bits |= text[at];
    return !(bits & 0x8080808080808080U);
}

bool value_fix_utf8(uint8_t *text, size_t length)
{
    if (is_ascii(text, length))
        return false;
    bool replaced = false;
    for (size_t at = 0, step; at < length; at += size_max(step, 1)) {
        step = utf8_length((struct bytes){text + at, length - at});
        if (!step) {
            text[at] = '?';
            replaced = true;
        }
    }
    return replaced;
}

uint64_t value_milliseconds(enum element_type type, struct bytes value)
{
    uint64_t time;
    if (!value_time(type, value, &time))
        return 0;
    return type == TYPE_dateTimeSeconds        ? time * 1000
           : type == TYPE_dateTimeMicroseconds ? time / 1000
           : type == TYPE_dateTimeNanoseconds  ? time / 1000000
                                               : time;
}
