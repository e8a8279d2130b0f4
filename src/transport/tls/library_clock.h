/* Gives OpenSSL and usrsctp a clock that never jumps.
 *
 * OpenSSL's DTLS timer and usrsctp measure time with gettimeofday, and neither accepts another clock. If the
 * system's clock were set back, their retransmissions would stop for as long as the step. If it were set
 * forward, cookies and the lifetime of data would end early.
 *
 * So weir defines gettimeofday itself, and answers these two libraries from the monotonic clock. Every other
 * caller gets the real time. Certificates are checked with time(), which is left alone. */
#pragma once

/* Finds the two libraries in memory. Call it before using either. Any thread may call it, any number of
 * times. */
void library_clock_start(void);
