/* Turns command-line flags into the tree that a configuration file would have given, so that flags pass
 * through the same parsers and checks. */
#include "config/loader.h"

struct builder {
    struct arena *arena;
    const struct config_flags *flags;
    bool tls_used, names_used; /* whether any URL has a use for the credentials, and for --allow-name */
};

static struct node *new_node(struct builder *builder, enum node_kind kind, const char *flag)
{
    return node_new(builder->arena, kind, (struct place){.source = flag});
}

static void put_text(struct builder *builder, struct node *map, const char *key, const char *text,
                     const char *flag)
{
    node_put(builder->arena, map, key, node_scalar(builder->arena, text, (struct place){.source = flag}));
}

static struct node *list_of(struct builder *builder, struct text_list texts, const char *flag)
{
    struct node *list = new_node(builder, NODE_LIST, flag);
    for (size_t i = 0; i < texts.count; i++)
        node_append(builder->arena, list, node_scalar(builder->arena, texts.items[i], list->place));
    return list;
}

/* Returns whether a URL needs the credentials. They apply to kafka:// too, unless --plaintext says that they
 * are only for the other URLs. */
static bool is_secure(const char *text, const struct config_flags *flags)
{
    struct url url;
    struct problem reported_later;
    return url_parse(text, &url, &reported_later) &&
           url_is_protected(&url, flags->certificate && !flags->plaintext);
}

/* Builds the `listeners` or the `outputs` section. Each entry has its URL as its name. */
static struct node *section_of(struct builder *builder, struct text_list urls, bool listeners,
                               const char *flag)
{
    const struct config_flags *flags = builder->flags;
    struct node *section = new_node(builder, NODE_MAP, flag);
    for (size_t i = 0; i < urls.count; i++) {
        struct node *entry = new_node(builder, NODE_MAP, flag);
        bool secure = is_secure(urls.items[i], flags);
        put_text(builder, entry, listeners ? "url" : "collectors", urls.items[i], flag);
        if (secure && flags->certificate)
            put_text(builder, entry, "tls", "flags", flag);
        if (secure && listeners && flags->allow_names.count)
            node_put(builder->arena, entry, "allow_names",
                     list_of(builder, flags->allow_names, "--allow-name"));
        if (!listeners && flags->plaintext)
            put_text(builder, entry, "plaintext", "true", "--plaintext");
        builder->tls_used |= secure;
        builder->names_used |= secure && listeners;
        node_put(builder->arena, section, urls.items[i], entry);
    }
    return section;
}

/* The place of each node is the flag that an error message should name, or "weir" where no flag fits. */
static struct node *build_tree(struct builder *builder)
{
    const struct config_flags *flags = builder->flags;
    struct node *root = new_node(builder, NODE_MAP, "weir");
    if (flags->certificate) {
        struct node *section = new_node(builder, NODE_MAP, "weir"),
                    *entry = new_node(builder, NODE_MAP, "weir");
        put_text(builder, entry, "certificate", flags->certificate, "--certificate");
        put_text(builder, entry, "key", flags->key, "--key");
        put_text(builder, entry, "ca", flags->ca, "--ca");
        if (flags->crl)
            put_text(builder, entry, "crl", flags->crl, "--crl");
        if (flags->passphrase_file)
            put_text(builder, entry, "passphrase_file", flags->passphrase_file, "--passphrase-file");
        node_put(builder->arena, section, "flags", entry);
        node_put(builder->arena, root, "tls", section);
    }
    bool both = flags->listen.count && flags->to.count;
    if (flags->listen.count)
        node_put(builder->arena, root, "listeners",
                 section_of(builder, flags->listen, true, both ? "--listen" : "weir"));
    if (flags->to.count)
        node_put(builder->arena, root, "outputs",
                 section_of(builder, flags->to, false, both ? "--to" : "weir"));
    if (both) {
        struct node *route = new_node(builder, NODE_MAP, "weir");
        put_text(builder, route, "name", "default", "weir");
        node_put(builder->arena, route, "to", list_of(builder, flags->to, "--to"));
        if (flags->match)
            put_text(builder, route, "match", flags->match, "--match");
        node_put(builder->arena, root, "routes", route);
    }
    return root;
}

static const char *find_repeated(struct text_list urls)
{
    for (size_t i = 0; i < urls.count; i++)
        for (size_t j = 0; j < i; j++)
            if (strcmp(urls.items[i], urls.items[j]) == 0)
                return urls.items[i];
    return NULL;
}

static bool check_flags(const struct config_flags *flags, struct problem *problem)
{
    const char *twice =
        find_repeated(flags->listen) ? find_repeated(flags->listen) : find_repeated(flags->to);
    if (twice)
        return FAIL(problem, "weir: %s is given twice", twice);
    if (!flags->certificate != !flags->key || !flags->key != !flags->ca)
        return FAIL(problem, "weir: --certificate, --key and --ca go together");
    if (!flags->certificate && (flags->crl || flags->passphrase_file))
        return FAIL(problem, "weir: --crl and --passphrase-file need --certificate, --key and --ca");
    return true;
}

struct config *config_from_flags(const struct config_flags *flags, struct problem *problem)
{
    if (!check_flags(flags, problem))
        return NULL;
    struct config *config = config_new();
    struct builder builder = {.arena = &config->arena, .flags = flags};
    struct loader loader = {
        .config = config, .arena = &config->arena, .folder = "", .from_flags = true, .problem = problem};
    if (!config_read(&loader, build_tree(&builder)))
        return NULL;
    if (flags->certificate && !builder.tls_used)
        problem_set(problem,
                    "--certificate: it would do nothing, as no URL has a protected scheme such as tls://");
    else if (flags->allow_names.count && !builder.names_used)
        problem_set(
            problem,
            "--allow-name: it would do nothing, as no listener has a protected scheme such as tls://");
    else
        return config;
    config_free(config);
    return NULL;
}
