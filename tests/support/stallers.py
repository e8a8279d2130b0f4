"""Exporters that begin handshakes and never finish them, to test weir's limits on handshakes. They send no faster than
weir reads, so no socket overflows.

An idle exporter stops after its ClientHello. A greedy exporter announces messages of nearly the largest size that
OpenSSL accepts, and sends one byte of each."""
import ctypes
import hmac
import os
import select
import socket
import struct

from rig import PATIENCE

SOURCE = "127.0.0.66"
DATA, INIT, INIT_ACK, SACK, HEARTBEAT, ABORT, COOKIE_ECHO, COOKIE_ACK, AUTH = 0, 1, 2, 3, 4, 6, 10, 11, 15
COOKIE, RANDOM, CHUNKS, HMAC_ALGORITHMS, EXTENSIONS = 7, 0x8002, 0x8003, 0x8004, 0x8008


def u24(number):
    return number.to_bytes(3, "big")


def hello_body(version, random, cookie=b""):
    """Returns a ClientHello that offers only ECDHE-ECDSA-AES128-GCM-SHA256 on the curve P-256."""
    return version + random + b"\0" + cookie + bytes.fromhex("0002c02b 0100 0010 000a000400020017 000d000400020403")


def dtls_record(kind, sequence, body, announced=None):
    fragment = bytes([kind]) + u24(announced or len(body)) + struct.pack(">H", sequence) + u24(0) + u24(len(body))
    return b"\x16\xfe\xfd" + struct.pack(">QH", sequence, len(fragment + body)) + fragment + body


def dtls_hello(sequence, random, cookie=b""):
    return dtls_record(1, sequence, hello_body(b"\xfe\xfd", random, bytes([len(cookie)]) + cookie))


def dtls_announcements(first):
    return b"".join(dtls_record(11, sequence, b"\0", 100_000) for sequence in range(first, first + 10))


class TlsStaller:
    def __init__(self, port):
        self.port, self.held, self.hangups = port, {}, select.epoll()

    def begin(self, count, greedy=False):
        for _ in range(count):
            self.connect(greedy)

    def connect(self, greedy):
        stream = socket.socket()
        stream.settimeout(PATIENCE)
        stream.bind((SOURCE, 0))
        stream.connect(("127.0.0.1", self.port))
        body = b"\0" if greedy else hello_body(b"\3\3", os.urandom(32))
        message = b"\1" + u24(130_000 if greedy else len(body)) + body
        stream.send(b"\x16\3\1" + struct.pack(">H", len(message)) + message)
        self.held[stream.fileno()] = stream
        self.hangups.register(stream, select.EPOLLRDHUP)
        if not greedy:
            answer = select.poll()
            answer.register(stream, select.POLLIN)
            assert answer.poll(PATIENCE * 1000)
        for fd, _ in self.hangups.poll(0):
            self.held.pop(fd).close()

    def close(self):
        for each in [*self.held.values(), self.hangups]:
            each.close()


class DtlsStaller:
    def __init__(self, port):
        self.port, self.ports = port, iter(range(1024, 22000))

    def say_hello(self):
        client, random = socket.socket(type=socket.SOCK_DGRAM), os.urandom(32)
        client.settimeout(PATIENCE)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # other tests use these ports too
        client.bind((SOURCE, next(self.ports)))
        client.connect(("127.0.0.1", self.port))
        client.send(dtls_hello(0, random))
        return client, random

    def begin(self, count, greedy=False):
        """Begins 20 handshakes at a time. One at a time would be slow, since weir pauses between reads of a socket."""
        for start in range(0, count, 20):
            for client, random in [self.say_hello() for _ in range(min(20, count - start))]:
                with client:
                    request = client.recv(2000)
                    assert request[13] == 3
                    client.send(dtls_hello(1, random, request[28:28 + request[27]]))
                    if greedy:
                        client.send(dtls_announcements(2))

    def close(self):
        pass


def item(kind, value):
    """Returns an SCTP parameter or chunk. For a chunk, `kind` has the type in its high byte and then the flags."""
    return struct.pack(">HH", kind, 4 + len(value)) + value + bytes(-len(value) % 4)


def items_in(data):
    while data:
        kind, length = struct.unpack_from(">HH", data)
        yield kind, data[:length]
        data = data[length + -length % 4:]


class SctpStaller:
    """Builds its own SCTP packets, on raw IP or in UDP, so that it can abandon an association without closing it."""

    def __init__(self, port, in_udp=False):
        self.crc32c = ctypes.CDLL("libusrsctp.so.2").usrsctp_crc32c
        self.crc32c.argtypes, self.crc32c.restype = [ctypes.c_char_p, ctypes.c_size_t], ctypes.c_uint32
        self.socket = socket.socket(type=socket.SOCK_DGRAM) if in_udp else \
            socket.socket(type=socket.SOCK_RAW, proto=socket.IPPROTO_SCTP)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self.socket.settimeout(PATIENCE)
        self.socket.bind((SOURCE, 0))
        self.socket.connect(("127.0.0.1", port))
        self.port, self.skip, self.own_port = (4739, 0, 0) if in_udp else (port, 20, 0)

    def send(self, chunks):
        header = struct.pack(">HHI", self.own_port, self.port, self.tag)
        checksum = self.crc32c(header + bytes(4) + chunks, 12 + len(chunks))
        self.socket.send(header + struct.pack("=I", checksum) + chunks)

    def answer(self):
        """Returns the first chunk of the next packet for the newest association."""
        while (packet := self.socket.recv(1 << 16)[self.skip:])[:4] != struct.pack(">HH", self.port, self.own_port):
            pass
        return next(items_in(packet[12:]))[1]

    def ask(self, kind, value):
        self.send(item(kind << 8, value))
        return self.answer()

    def get_cookie(self):
        self.own_port, self.tag = self.own_port + 1, 0
        ours = item(RANDOM, os.urandom(32)) + item(CHUNKS, bytes([DATA, 192])) + item(HMAC_ALGORITHMS, b"\0\1")
        answer = self.ask(INIT, struct.pack(">IIHHI", 1, 65536, 1, 1, 1) + item(EXTENSIONS, bytes([AUTH])) + ours)
        assert answer[0] == INIT_ACK
        self.tag, theirs = int.from_bytes(answer[4:8], "big"), dict(items_in(answer[20:]))
        # The shared key is made as in RFC 4895, section 6.1.
        vectors = [b"".join(side[kind] for kind in (RANDOM, CHUNKS, HMAC_ALGORITHMS))
                   for side in (dict(items_in(ours)), theirs)]
        self.key = b"".join(sorted(vectors, key=lambda vector: int.from_bytes(vector, "big")))
        return theirs[COOKIE][4:]

    def associate(self):
        assert self.ask(COOKIE_ECHO, self.get_cookie())[0] == COOKIE_ACK

    def send_data(self, number, message):
        data = item(DATA << 8 | 3, struct.pack(">IHHI", 1 + number, 0, number, 0) + message)
        digest = hmac.digest(self.key, item(AUTH << 8, b"\0\0\0\1" + bytes(20)) + data, "sha1")
        self.send(item(AUTH << 8, b"\0\0\0\1" + digest) + data)

    def is_aborted(self):
        """Waits for weir to refuse the newest association. A HEARTBEAT comes back only if it is still there."""
        while self.answer()[0] not in (AUTH, ABORT):
            pass
        return self.ask(HEARTBEAT, item(1, bytes(4)))[0] == ABORT

    def begin(self, count, greedy=False):
        for _ in range(count):
            self.associate()
            self.send_data(0, dtls_hello(0, os.urandom(32)))
            if greedy:
                self.send_data(1, dtls_announcements(1))

    def close(self):
        self.socket.close()


class SctpGapStaller(SctpStaller):
    """Never sends its first message. The SCTP stack must then buffer the following MiB, and cannot give it to weir."""

    def begin(self, count, greedy=True):
        for _ in range(count):
            self.associate()
            for number in range(1, 17):
                self.send_data(number, bytes(60_000))
                if self.answer()[0] != SACK:
                    break


STALLERS = {"tls": TlsStaller, "dtls": DtlsStaller, "dtls-sctp": SctpStaller}
