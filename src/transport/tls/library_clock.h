/* OpenSSL's DTLS timer and usrsctp measure time with gettimeofday, and neither takes another clock. A step
 * back would stop their retransmissions for as long as the step; one forward would end cookies and the
 * lifetime of data early. So weir defines gettimeofday itself, and gives these two a clock that is never set.
 * Every other caller gets the real time, and certificates are judged by time(), which is left alone. */
#pragma once

/* Call it before using either. */
void library_clock_start(void);
