/* The benchmark's source. It sends `messages` messages of flows to the port `port`. The setting `over` is
 * udp, tcp or tls. With `over=file`, the source writes the messages to the file `path` instead.
 *
 * The source works in this order, so that the benchmark can measure step 3 alone:
 * 1. It sends its templates. With `warm=1`, it also sends one message of flows for each template.
 * 2. It prints "announced", and waits for a line on standard input.
 * 3. It sends the flows.
 * 4. It prints three numbers: the flows, the TCP flows among them, and the microseconds that step 3 took.
 * 5. It keeps its connections open until standard input ends.
 */
#include "load.h"

#include <fcntl.h>
#include <inttypes.h>
#include <openssl/ssl.h>
#include <stdalign.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum {
    MESSAGE_ROOM = 1420,
    RECORDS_ROOM = 1380,
    PREPARED_MESSAGES = 8192,
    BURST_MAX = 64,
    HOSTS = 100000,
    FIRST_HOST = 0x10001,
    IE_NAME = 96
};

/* A flow record has these 18 fields, which take 60 bytes. */
static const struct field {
    uint16_t element, length;
} fields[] = {{8, 4},  {12, 4}, {15, 4}, {7, 2},  {11, 2}, {4, 1}, {5, 1}, {6, 2},   {32, 2},
              {58, 2}, {10, 2}, {14, 2}, {16, 4}, {17, 4}, {1, 4}, {2, 4}, {152, 8}, {IE_SENT_AT, 8}};

struct exporter {
    int fd;
    SSL *ssl;
    uint32_t sequence, turn;
};

static struct {
    bool datagrams, netflow9, variable, timed;
    size_t exporter_count, templates, header_len;
    struct exporter *exporters;
    struct prepared_message {
        uint8_t *bytes;
        size_t length, flows, tcp_flows;
    } messages[PREPARED_MESSAGES];
} source;

static uint64_t random_number(void)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005U + 1442695040888963407U;
    return state >> 24;
}

/* Returns a value for a field. Addresses are skewed as in real traffic: a few hosts appear in most flows. */
static uint64_t value_of(uint16_t element)
{
    uint64_t uniform = random_number() % HOSTS;
    switch (element) {
    case 8:
    case 12:
        return (uniform * uniform * uniform / HOSTS / HOSTS + 1) * 0x9e3779b1;
    case 4:
        return uniform % 2 ? 6 : 17;
    case 152:
    case IE_SENT_AT:
        return source.netflow9 ? uniform : (uint64_t)time(NULL) * 1000;
    default:
        return random_number();
    }
}

/* Returns a field of the template. In NetFlow v9 the two times become uptimes, which weir must convert. */
static struct field field_at(size_t index)
{
    struct field field = fields[index];
    return source.netflow9 && field.length == 8 ? (struct field){field.element == IE_SENT_AT ? 21 : 22, 4}
                                                : field;
}

/* Writes the records of one message at `start`, and leaves room for the header. Returns the end of the
 * message, where the next message can start. */
static uint8_t *prepare_message(struct prepared_message *message, uint8_t *start)
{
    uint8_t *first = start + source.header_len + 4, *at = first;
    *message = (struct prepared_message){.bytes = start};
    for (; at - first + (source.variable ? 80 : 60) <= RECORDS_ROOM; message->flows++) {
        for (size_t i = 0; i < COUNT_OF(fields); i++) {
            uint64_t value = value_of(fields[i].element);
            store_uint(at, field_at(i).length, value);
            at += field_at(i).length;
            message->tcp_flows += fields[i].element == 4 && value == 6;
        }
        if (source.variable) {
            *at = (uint8_t)(random_number() % 20);
            at = (uint8_t *)memset(at + 1, 'a', *at) + *at;
        }
    }
    store_u16(first - 2, (size_t)(at - first) + 4);
    message->length = (size_t)(at - start);
    return at;
}

static void write_header(const struct prepared_message *message, size_t index, uint16_t set_id)
{
    struct exporter *exporter = &source.exporters[index];
    uint8_t *header = message->bytes, *common = header + source.header_len - 12;
    store_u16(header, source.netflow9 ? 9 : 10);
    store_u16(header + 2, source.netflow9 ? message->flows : message->length);
    store_u32(header + 4, HOSTS);
    store_u32(common, (uint64_t)time(NULL));
    store_u32(common + 4, exporter->sequence);
    store_u32(common + 8, 1);
    store_u16(common + 12, set_id);
    exporter->sequence += source.netflow9 ? 1 : (uint32_t)message->flows;
    for (size_t i = 1; source.timed && i <= message->flows; i++)
        store_u64(common + 16 + 60 * i - 8, (uint64_t)clock_microseconds());
}

/* Over UDP, all exporters use one socket. IP_PKTINFO gives each message the address of its exporter. */
static void send_datagrams(const struct prepared_message *messages, const size_t *senders, size_t count)
{
    struct mmsghdr headers[BURST_MAX];
    struct iovec vectors[BURST_MAX];
    alignas(struct cmsghdr) char controls[BURST_MAX][CMSG_SPACE(sizeof(struct in_pktinfo))] = {0};
    for (size_t i = 0; i < count; i++) {
        struct in_pktinfo from = {.ipi_spec_dst =
                                      local_address(FIRST_HOST + (uint32_t)senders[i], 0).sin_addr};
        vectors[i] = (struct iovec){messages[i].bytes, messages[i].length};
        *(struct cmsghdr *)controls[i] = (struct cmsghdr){CMSG_LEN(sizeof from), IPPROTO_IP, IP_PKTINFO};
        memcpy(controls[i] + CMSG_LEN(0), &from, sizeof from);
        headers[i].msg_hdr = (struct msghdr){.msg_iov = &vectors[i],
                                             .msg_iovlen = 1,
                                             .msg_control = controls[i],
                                             .msg_controllen = sizeof controls[i]};
    }
    require(sendmmsg(source.exporters->fd, headers, (unsigned)count, 0) == (int)count, "sendmmsg");
}

/* The messages must be next to each other in memory. On a stream, they must all be from one exporter. */
static void send_messages(const struct prepared_message *messages, const size_t *senders, size_t count)
{
    const struct exporter *exporter = &source.exporters[*senders];
    size_t size = (size_t)(messages[count - 1].bytes - messages->bytes) + messages[count - 1].length;
    if (source.datagrams)
        send_datagrams(messages, senders, count);
    else if (exporter->ssl)
        require(SSL_write(exporter->ssl, messages->bytes, (int)size) > 0, "SSL_write");
    else
        write_fully(exporter->fd, messages->bytes, size);
}

static void announce(size_t index)
{
    uint8_t bytes[8192], *set = bytes + source.header_len, *at = set + 4;
    for (size_t id = 0; id < source.templates; id++) {
        store_u32(at, (256 + id) << 16 | (COUNT_OF(fields) + source.variable));
        for (size_t i = 0; i < COUNT_OF(fields); i++)
            store_u32(at += 4, (uint32_t)field_at(i).element << 16 | field_at(i).length);
        if (source.variable)
            store_u32(at += 4, IE_NAME << 16 | UINT16_MAX);
        at += 4;
    }
    store_u16(set + 2, (size_t)(at - set));
    struct prepared_message message = {.bytes = bytes, (size_t)(at - bytes)};
    write_header(&message, index, source.netflow9 ? 0 : 2);
    send_messages(&message, &index, 1);
}

static SSL *connect_tls(int fd)
{
    static SSL_CTX *context;
    if (!context) {
        context = SSL_CTX_new(TLS_client_method());
        require(SSL_CTX_use_certificate_chain_file(context, setting("certificate", "")) == 1 &&
                    SSL_CTX_use_PrivateKey_file(context, setting("key", ""), SSL_FILETYPE_PEM) == 1,
                "the certificate");
    }
    SSL *ssl = SSL_new(context);
    require(SSL_set_fd(ssl, fd) == 1 && SSL_connect(ssl) == 1, "SSL_connect");
    return ssl;
}

static void open_exporters(const char *over)
{
    for (size_t i = 0; i < source.exporter_count; i++) {
        struct exporter *exporter = &source.exporters[i];
        if (text_equal(over, "file"))
            require((exporter->fd = creat(setting("path", ""), 0644)) >= 0, "creat");
        else if (!i || !source.datagrams)
            exporter->fd = connect_from(!source.datagrams, FIRST_HOST + (uint32_t)i, number("port", 0));
        exporter->ssl = text_equal(over, "tls") ? connect_tls(exporter->fd) : NULL;
        announce(i);
        if (i % 32 == 31)
            usleep(2000);
    }
}

/* Sends `total` messages at `rate` messages a second, where 0 means no limit. One system call sends `burst`
 * messages. Each exporter sends `run` messages in a row before the next exporter has its turn. */
static void send_all(uint64_t total, uint64_t rate, size_t burst, size_t run)
{
    uint64_t flows = 0, tcp_flows = 0;
    int64_t started = clock_microseconds();
    for (uint64_t sent = 0; sent < total; sent += burst) {
        const struct prepared_message *messages = &source.messages[sent % PREPARED_MESSAGES];
        int64_t early = rate ? started + (int64_t)(sent * 1000000 / rate) - clock_microseconds() : 0;
        if (early > 0)
            usleep((useconds_t)early);
        size_t senders[BURST_MAX] = {0};
        for (size_t i = 0; i < burst; i++) {
            senders[i] = (sent + i) / run * 7919 % source.exporter_count;
            write_header(&messages[i], senders[i],
                         (uint16_t)(256 + source.exporters[senders[i]].turn++ % source.templates));
            flows += messages[i].flows;
            tcp_flows += messages[i].tcp_flows;
        }
        send_messages(messages, senders, burst);
    }
    printf("%" PRIu64 " %" PRIu64 " %" PRId64 "\n", flows, tcp_flows, clock_microseconds() - started);
}

void run_source(void)
{
    static uint8_t storage[PREPARED_MESSAGES * MESSAGE_ROOM];
    const char *over = setting("over", "udp");
    size_t burst = number("burst", 32), run = number("run", burst);
    source.datagrams = text_equal(over, "udp");
    source.netflow9 = text_equal(setting("format", ""), "netflow9");
    source.variable = text_equal(setting("format", ""), "variable");
    source.timed = number("timed", 0);
    source.templates = number("templates", 1);
    source.header_len = source.netflow9 ? 20 : 16;
    source.exporter_count = number("exporters", 4);
    source.exporters = calloc(source.exporter_count, sizeof *source.exporters);
    if (!source.exporters || !burst || burst > BURST_MAX || PREPARED_MESSAGES % burst || !run ||
        !source.templates || source.templates > 64)
        abort();
    uint8_t *at = storage;
    for (size_t i = 0; i < PREPARED_MESSAGES; i++)
        at = prepare_message(&source.messages[i], at);
    open_exporters(over);
    if (number("warm", 0))
        send_all(source.exporter_count * source.templates, 20000, burst, run);
    puts("announced");
    getchar();
    send_all(number("messages", 0), number("rate", 0), burst, run);
    while (getchar() != EOF)
        continue;
}
