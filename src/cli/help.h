/* Pieces of help text that several commands print. */
#pragma once

#define URL_HELP \
    "A URL is udp://, tcp://, tls://, dtls://, sctp://, dtls-sctp:// or sctp-udp://,\na host, and perhaps a port; or kafka://BROKER/TOPIC.\n\n"
#define TLS_HELP                                                       \
    "  --certificate FILE  our certificate, for TLS, DTLS and Kafka\n" \
    "  --key FILE          its private key\n"                          \
    "  --passphrase-file FILE  the key's passphrase, if it has one\n"  \
    "  --ca FILE           the CAs that peers must chain to\n"         \
    "  --crl FILE          their revocation lists\n"
