/* A validated configuration, and the functions that load one. It never changes once it is loaded, and it owns
 * everything that it points to. Most members have the name of their key, which
 * docs/reference/configuration.md describes. */
#pragma once

#include "weir/base/network/sctp_tuning.h"
#include "weir/base/network/url.h"
#include "weir/config/node.h"
#include "weir/policy/route.h"
#include "weir/wire/context/named_exporters.h"
#include "weir/wire/protocol/output_format.h"
#include "weir/wire/protocol/profile.h"

#include <sys/types.h>

/* The first member of each entry in the sections `tls`, `listeners` and `outputs`. */
struct named {
    const char *name;
    const struct node *node;
};

/* A path, with the place where it was written, for errors that show only when the file is used. */
struct path_setting {
    const char *path; /* NULL if the key was not given */
    struct place place;
};

/* One entry of the `tls` section: the files of a set of credentials. */
struct tls_config {
    struct named named;
    struct path_setting certificate, key, ca, crl, passphrase_file;
};

struct text_list {
    const char **items;
    size_t count;
};

struct listener_config {
    struct named named;
    struct url url;
    const struct tls_config *tls;
    struct address_set *allow; /* NULL if every source address is allowed */
    struct text_list allow_names;
    const struct named_exporters *exporters; /* those of the whole configuration; may be NULL */
    mono_ms template_lifetime, hold, handshake_timeout, idle_timeout;
    struct sctp_tuning sctp;
    struct bytes kafka; /* packed as in base/network/properties.h, in the order of the map */
    struct listener_limits {
        size_t sessions, sessions_per_source, handshakes_per_second;
        size_t templates; /* 0 if the key was not given */
    } limits;
    bool ignore_source_port, proxy_protocol, trust_origin;
    bool ipv6_only; /* another listener has the same port on IPv4 */
};

struct collector_config {
    struct url url;
    const char *name;   /* the name that its certificate must have; "" for each Kafka broker's own name */
    struct url *health; /* NULL if the collector is not probed */
    size_t weight;
    const struct node *node;
};

enum { COLLECTORS_MAX = 64, WORKERS_MAX = 64 };
enum domain_mode { DOMAINS_UNIQUE, DOMAINS_KEEP };
enum output_mode { MODE_FAILOVER, MODE_BALANCE, MODE_MIRROR };

/* The address that an output sends from. */
struct source_config {
    struct prefix prefix; /* one address, or a prefix with an address for each exporter; unset for any */
    bool transparent;     /* send from each exporter's own address */
};

/* Returns whether the messages of different exporters are sent from different addresses. */
static inline bool source_is_per_exporter(const struct source_config *source)
{
    return source->transparent || source->prefix.host_bits;
}

/* Returns how many source addresses a prefix offers. Only its last 32 bits vary, and the first and the last
 * address are not used. */
static inline uint32_t source_numbers_in(struct prefix prefix)
{
    return (uint32_t)((1ULL << size_min(prefix.host_bits, 32)) - 2);
}

/* The settings of one queue and its collectors. An output with `mode: mirror` becomes one of these structs
 * for each collector. They follow each other in the array, and all have the same `named`. */
struct output_config {
    struct named named;
    struct collector_list {
        struct collector_config *items;
        size_t count;
    } collectors;
    const struct tls_config *tls;
    struct retry_config {
        mono_ms first, max;
    } retry;
    mono_ms timeout, failback, rehandshake, replay, resolve;
    struct sctp_tuning sctp;
    struct bytes kafka;
    struct queue_config {
        size_t memory, disk, drain_rate;
    } queue;
    struct rotate_config {
        mono_ms interval;
        size_t size;
    } rotate;
    struct source_config source;
    const uint8_t *domain_key; /* the key from `domain_key_file`, or NULL */
    int mode;                  /* enum output_mode */
    int format;                /* enum output_format */
    int profile;               /* enum profile_id */
    int domains;               /* enum domain_mode */
    size_t max_message;        /* 0 if the key was not given */
    struct refresh_config {
        mono_ms interval;
        size_t messages;
    } template_refresh;
    bool template_refresh_given; /* by the key, or by the profile */
    bool events_as_netflow9;     /* a firewall's events go as NetFlow v9, although the format is IPFIX */
    bool plaintext, stamp_exporter, stamp_time;
    bool only_from_brokers; /* routes lead to it, and all come from Kafka listeners, which can wait */
    bool is_copy;           /* it is a mirror's second or later queue */
};

/* For a queue of a mirror output, returns the URL of its one collector. Otherwise it returns NULL. */
static inline const char *output_own_collector(const struct output_config *output)
{
    return output->mode == MODE_MIRROR ? output->collectors.items->url.text : NULL;
}

/* Returns whether all collectors of the output are udp:// URLs. */
static inline bool output_is_all_udp(const struct output_config *output)
{
    for (size_t i = 0; i < output->collectors.count; i++)
        if (output->collectors.items[i].url.scheme->id != SCHEME_UDP)
            return false;
    return true;
}

/* In a Kafka topic, the message key identifies the exporter. Exporters that keep their own domain IDs must
 * therefore get separate domains there, even if their IDs are equal. */
static inline bool output_keeps_exporters_apart(const struct output_config *output)
{
    return output->domains == DOMAINS_KEEP && url_is(&output->collectors.items->url, SCHEME_BROKER);
}

struct user_config {
    const char *name; /* NULL if the process keeps its user */
    uid_t uid;
    gid_t gid;
};

struct admin_config {
    struct url *http; /* NULL if there is no HTTP server */
    struct path_setting socket;
};

struct log_config {
    int level, format; /* enum log_level, enum log_format */
};

struct config {
    struct arena arena;
    struct tls_config *tls;
    struct listener_config *listeners;
    struct output_config *outputs;
    struct route *routes;
    struct named_exporters exporters;
    struct dictionary dictionary; /* from the files under `elements` */
    size_t tls_count, listener_count, output_count, route_count;
    mono_ms shutdown_timeout;
    struct user_config user;
    struct path_setting state_dir;
    struct admin_config admin;
    struct log_config log;
    size_t workers;          /* 0 for `auto` */
    const struct node *root; /* the tree that the configuration was read from */
    const char *folder;      /* where relative paths start */
    struct buffer warnings;  /* NUL-terminated strings of "FILE:LINE:COL: warning: text" */
};

/* Returns whether the listener learns the names in its exporters' certificates. A Kafka listener does not,
 * because a broker's certificate says nothing about the exporters in its topic. */
static inline bool listener_sees_names(const struct listener_config *listener)
{
    return url_is(&listener->url, SCHEME_SECURE);
}

/* Returns the consumer group of a kafka:// listener. */
const char *listener_group(const struct listener_config *listener);

/* Loads and validates a YAML file. Returns NULL with an error such as "FILE:LINE:COL: cause". It also reads
 * the lists, dictionaries and secrets that the file names, but loading TLS credentials is left to the
 * caller. */
struct config *config_load(const char *path, struct problem *problem);

/* Returns the path of the admin socket, allocated in `arena`, or NULL with an error. It reads only that key,
 * so it works on a file that has mistakes in other keys. */
const char *config_find_socket(const char *path, struct arena *arena, struct problem *problem);

/* The command-line flags that can take the place of a configuration file. */
struct config_flags {
    struct text_list listen, to, allow_names;
    const char *match, *certificate, *key, *ca, *crl, *passphrase_file;
    bool plaintext;
};

/* Makes one listener for each `listen`, one output for each `to`, and one route between them if there are
 * both. Returns NULL with an error such as "--flag: cause". */
struct config *config_from_flags(const struct config_flags *flags, struct problem *problem);

/* Frees the configuration and all that it points to. `config` may be NULL. */
void config_free(struct config *config);
