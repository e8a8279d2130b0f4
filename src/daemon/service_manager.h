/* Reports the daemon's state to systemd. Without NOTIFY_SOCKET in the environment, it does nothing. */
#pragma once

/* Sends a state such as "READY=1". It never blocks, and ignores failures. */
void service_notify(const char *state);

/* Reports that a reload has begun. Send "READY=1" when it has ended, even if it failed. */
void service_notify_reloading(void);
