/* Reads packet captures through libpcap, and IPFIX files directly. */
#include "weir/wire/capture/capture.h"

#include "weir/base/log.h"
#include "weir/wire/capture/packet.h"
#include "weir/wire/protocol/message.h"

#include <errno.h>
#include <inttypes.h>
#include <pcap/pcap.h>
#include <stdlib.h>
#include <sys/stat.h>

struct capture {
    const char *path;
    FILE *file;
    pcap_t *pcap; /* owns `file`; NULL for an IPFIX file */
    struct packet_reader packets;
    bool (*is_wanted)(struct bytes datagram); /* may be NULL */
    uint64_t other, cut;                      /* skipped packets: not flow export, and cut short */
    uint64_t offset;                          /* where the next message of an IPFIX file starts */
    uint8_t message[MESSAGE_MAX];             /* the current message of an IPFIX file */
};

static bool open_pcap(struct capture *capture, struct problem *problem)
{
    char error[PCAP_ERRBUF_SIZE];
    capture->pcap = pcap_fopen_offline(capture->file, error);
    if (!capture->pcap)
        return FAIL(problem, "%s is not a pcap, pcapng or IPFIX file (%s)", capture->path, error);
    int link_type = pcap_datalink(capture->pcap);
    if (!packet_reader_init(&capture->packets, link_type))
        return FAIL(problem,
                    "%s has the link type %s; weir reads Ethernet, Linux cooked, loopback and raw IP",
                    capture->path, pcap_datalink_val_to_description_or_dlt(link_type));
    return true;
}

/* Decides by the first byte alone, because only one byte can be put back into a pipe's stream. */
static bool open_file(struct capture *capture, struct problem *problem)
{
    capture->file = strcmp(capture->path, "-") == 0 ? stdin : fopen(capture->path, "rbe");
    int first = capture->file ? getc(capture->file) : EOF;
    if (!capture->file || ferror(capture->file))
        return FAIL(problem, "cannot read %s: %s", capture->path, strerror(errno));
    if (first == EOF)
        return FAIL(problem, "%s is empty", capture->path);
    if (first == 0x1f) /* the first byte of gzip */
        return FAIL(problem, "%s looks compressed; pipe it through zcat and give - as the file",
                    capture->path);
    ungetc(first, capture->file);
    /* An IPFIX file starts with 00 0a, and no packet capture format starts with a zero byte. */
    return first == 0 || open_pcap(capture, problem);
}

struct capture *capture_open(const char *path, struct problem *problem)
{
    struct capture *capture = calloc(1, sizeof *capture);
    if (!capture)
        out_of_memory();
    capture->path = path;
    if (open_file(capture, problem))
        return capture;
    capture_close(capture);
    return NULL;
}

bool capture_is_one_session(const struct capture *capture)
{
    return !capture->pcap;
}

void capture_accept_also(struct capture *capture, bool (*is_wanted)(struct bytes datagram))
{
    capture->is_wanted = is_wanted;
}

double capture_share_read(const struct capture *capture)
{
    struct stat status;
    bool sized = fstat(fileno(capture->file), &status) == 0 && S_ISREG(status.st_mode) && status.st_size;
    return sized ? (double)ftello(capture->file) / (double)status.st_size : -1;
}

static enum capture_result next_in_ipfix_file(struct capture *capture, struct captured *next,
                                              struct problem *problem)
{
    uint8_t *message = capture->message;
    size_t length = IPFIX_HEADER_LEN, got = fread(message, 1, length, capture->file);
    if (!got && !ferror(capture->file))
        return CAPTURE_END;
    if (got == length) {
        length = load_u16(message + 2);
        if (load_u16(message) != VERSION_IPFIX || length < IPFIX_HEADER_LEN) {
            problem_set(problem, "%s has no IPFIX message at byte %" PRIu64, capture->path, capture->offset);
            return CAPTURE_ERROR;
        }
        got += fread(message + got, 1, length - got, capture->file);
    }
    if (got < length) {
        problem_set(problem, "%s: the message at byte %" PRIu64 " is cut off: %s", capture->path,
                    capture->offset, ferror(capture->file) ? strerror(errno) : "the file is truncated");
        return CAPTURE_ERROR;
    }
    capture->offset += length;
    *next = (struct captured){.message = {message, length}};
    return CAPTURE_MESSAGE;
}

/* sFlow counts too, so that it is later rejected under its own name and not skipped as unrelated traffic. */
static bool is_flow_export(struct bytes payload)
{
    enum reject protocol = payload.len >= 4 ? message_identify(payload.data) : REJECT_TRUNCATED;
    return protocol == REJECT_NONE || protocol == REJECT_SFLOW;
}

static enum capture_result next_in_pcap(struct capture *capture, struct captured *next,
                                        struct problem *problem)
{
    struct pcap_pkthdr *header;
    const uint8_t *frame;
    int status;
    while ((status = pcap_next_ex(capture->pcap, &header, &frame)) == 1) {
        struct datagram datagram;
        mono_ms time = SECONDS((uint32_t)header->ts.tv_sec) + header->ts.tv_usec / 1000;
        enum frame_result result =
            packet_read(&capture->packets, (struct bytes){frame, header->caplen}, time, &datagram);
        if (result == FRAME_DATAGRAM && (is_flow_export(datagram.payload) ||
                                         (capture->is_wanted && capture->is_wanted(datagram.payload)))) {
            *next = (struct captured){datagram.source, time, datagram.payload};
            return CAPTURE_MESSAGE;
        }
        capture->cut += result == FRAME_CUT;
        capture->other += result == FRAME_OTHER || result == FRAME_DATAGRAM;
    }
    packet_reader_finish(&capture->packets);
    if (status == PCAP_ERROR_BREAK)
        return CAPTURE_END;
    problem_set(problem, "%s: %s", capture->path, pcap_geterr(capture->pcap));
    return CAPTURE_ERROR;
}

enum capture_result capture_next(struct capture *capture, struct captured *next, struct problem *problem)
{
    return capture->pcap ? next_in_pcap(capture, next, problem) : next_in_ipfix_file(capture, next, problem);
}

void capture_log_skipped(const struct capture *capture)
{
    if (capture->other)
        log_warn("%s: skipped %" PRIu64 " packets that are not flow export over UDP", capture->path,
                 capture->other);
    if (capture->cut)
        log_warn("%s: skipped %" PRIu64 " datagrams that are cut short; capture with a larger snap length",
                 capture->path, capture->cut);
    if (capture->packets.abandoned)
        log_warn("%s: skipped %" PRIu64 " datagrams with missing IP fragments; a capture filter on a port "
                 "lets only first fragments through",
                 capture->path, capture->packets.abandoned);
}

void capture_close(struct capture *capture)
{
    if (!capture)
        return;
    if (capture->pcap) {
        packet_reader_finish(&capture->packets);
        pcap_close(capture->pcap);
    } else if (capture->file && capture->file != stdin) {
        fclose(capture->file);
    }
    free(capture);
}
