/* A validated configuration. It never changes once loaded. */
#pragma once

#include "weir/base/network/sctp_tuning.h"
#include "weir/base/network/url.h"
#include "weir/config/node.h"
#include "weir/policy/route.h"

#include <sys/types.h>

/* The struct of each named section starts with this. */
struct named {
    const char *name;
    const struct node *node;
};

struct path_setting {
    const char *path; /* NULL if not given */
    struct place place;
};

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
    struct address_set *allow; /* NULL: any source */
    struct text_list allow_names;
    mono_ms template_lifetime, hold, handshake_timeout, idle_timeout;
    struct sctp_tuning sctp;
    struct bytes kafka; /* see base/properties.h; in the order of the map */
    struct listener_limits {
        size_t sessions, sessions_per_source, templates, handshakes_per_second;
    } limits;
    bool ignore_source_port, proxy_protocol;
    bool ipv6_only; /* another listener has its port on IPv4 */
};

struct collector_config {
    struct url url;
    const char *name;   /* that its certificate must carry; empty for each broker's own */
    struct url *health; /* NULL: not probed */
    size_t weight;
    const struct node *node;
};

enum { COLLECTORS_MAX = 64, WORKERS_MAX = 64 };
enum domain_mode { DOMAINS_UNIQUE, DOMAINS_KEEP };
enum output_mode { MODE_FAILOVER, MODE_BALANCE, MODE_MIRROR };
enum output_format { FORMAT_IPFIX, FORMAT_NETFLOW9, FORMAT_JSON };

struct source_config {
    struct prefix prefix; /* no address: any */
    bool transparent;
};

static inline bool source_is_per_exporter(const struct source_config *source)
{
    return source->transparent || source->prefix.host_bits;
}

/* One queue. A mirror output is one of these for each collector, all with the same `named`. */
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
    const uint8_t *domain_key;
    int mode;           /* enum output_mode */
    int format;         /* enum output_format */
    int domains;        /* enum domain_mode */
    size_t max_message; /* 0: not given */
    struct refresh_config {
        mono_ms interval;
        size_t messages;
    } template_refresh;
    bool template_refresh_given;
    bool plaintext, stamp_exporter;
    bool only_from_brokers; /* routes lead to it, and only from listeners that can wait */
    bool is_copy;           /* a further queue of the output before it */
};

/* Of a mirror's queue; else NULL. */
static inline const char *output_own_collector(const struct output_config *output)
{
    return output->mode == MODE_MIRROR ? output->collectors.items->url.text : NULL;
}

/* A topic's key tells exporters apart, so those that keep their IDs must not share a domain there. */
static inline bool output_keeps_exporters_apart(const struct output_config *output)
{
    return output->domains == DOMAINS_KEEP && url_is(&output->collectors.items->url, SCHEME_BROKER);
}

struct user_config {
    const char *name; /* NULL: stay who we are */
    uid_t uid;
    gid_t gid;
};

struct admin_config {
    struct url *http; /* NULL: none */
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
    struct dictionary dictionary;
    size_t tls_count, listener_count, output_count, route_count;
    mono_ms shutdown_timeout;
    struct user_config user;
    struct path_setting state_dir;
    struct admin_config admin;
    struct log_config log;
    size_t workers; /* 0: auto */
    const struct node *root;
    const char *folder;     /* where relative paths start */
    struct buffer warnings; /* lines of "FILE:LINE:COL: warning: text", each with its terminator */
};

/* A broker's certificate says nothing of the exporters in its topic. */
static inline bool listener_sees_names(const struct listener_config *listener)
{
    return url_is(&listener->url, SCHEME_SECURE);
}

/* Its consumer group, if it reads a topic. */
const char *listener_group(const struct listener_config *listener);

/* NULL with "FILE:LINE:COL: cause". Reads the files that `match` names; certificates are the caller's. */
struct config *config_load(const char *path, struct problem *problem);

/* Finds the admin socket of a file that may be wrong in other ways. NULL with the cause. */
const char *config_find_socket(const char *path, struct arena *arena, struct problem *problem);

/* What the command line can say in place of a file. */
struct config_flags {
    struct text_list listen, to, allow_names;
    const char *match, *certificate, *key, *ca, *crl, *passphrase_file;
    bool plaintext;
};

/* One listener for each `listen`, one output for each `to`, and a route between them if there are
 * both. NULL with "--flag: cause". */
struct config *config_from_flags(const struct config_flags *flags, struct problem *problem);

void config_free(struct config *config);
