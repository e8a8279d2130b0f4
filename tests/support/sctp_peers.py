"""Exporters and collectors that use the kernel's SCTP directly, through the socket API."""
import hmac
import re
import socket
import struct

from network import Pump
from rig import PATIENCE, free_port, wait_for
from wire import Session

SCTP = socket.IPPROTO_SCTP
INITMSG, NODELAY, AUTH_CHUNK, AUTH_KEY, AUTH_ACTIVE_KEY, RECVRCVINFO, AUTH_SUPPORTED, ENCAPS_PORT = (
    2, 3, 21, 23, 24, 32, 129, 132)
SNDINFO, PRINFO, UNORDERED, TTL = 2, 5, 1, 0x10


def sctp_socket(udp_port=None):
    created = socket.socket(proto=SCTP)
    created.settimeout(PATIENCE)
    created.setsockopt(SCTP, NODELAY, 1)
    created.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if udp_port:
        created.setsockopt(SCTP, ENCAPS_PORT, struct.pack("=8x128x") + struct.pack(">H6x", udp_port))
    return created


def init_packet(source_port, port):
    packet, crc = struct.pack(">HH8xBxHIIHHI", source_port, port, 1, 20, 1, 65536, 1, 1, 1), 0xffffffff
    for byte in packet:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82f63b78 * (crc & 1)
    return packet[:8] + struct.pack("<I", crc ^ 0xffffffff) + packet[12:]


class SctpExporter:
    def __init__(self, port, host="127.0.0.1", udp_port=None):
        self.socket = sctp_socket(udp_port)
        self.socket.connect((host, port))

    def send(self, *messages, stream=0, unordered=False, lifetime=0):
        controls = [(SCTP, SNDINFO, struct.pack("=HHIIi", stream, UNORDERED * unordered, 0, 0, 0))]
        controls += [(SCTP, PRINFO, struct.pack("=HxxI", TTL, lifetime))] * bool(lifetime)
        for message in messages:
            self.socket.sendmsg([message], controls)
        return self

    def close(self):
        self.socket.close()


class SctpCollector(Pump):
    """Checks that each association follows RFC 7011, and records which streams each domain uses."""

    def __init__(self, port=None, host="127.0.0.1"):
        self.port = port or free_port()
        self.url, self.sessions, self.streams, self.errors, self.endings = f"sctp://{host}:{self.port}", {}, {}, [], []
        self.listening, self.partial = sctp_socket(), b""
        self.listening.setsockopt(SCTP, RECVRCVINFO, 1)
        self.listening.bind((host, self.port))
        self.listening.listen()
        self.start(self.listening)

    def handle(self, ready):
        if ready is self.listening:
            self.sockets.append(ready.accept()[0])
            self.sessions[self.sockets[-1]] = Session(reliable=True)
            return
        try:
            data, controls, flags, _ = ready.recvmsg(1 << 17, 256)
        except ConnectionError:
            data = None
        if not data:
            self.endings.append("abort" if data is None else "shutdown")
            self.sockets.remove(ready)
            ready.close()
            return
        self.partial += data
        if flags & socket.MSG_EOR:
            message, self.partial = self.partial, b""
            self.streams.setdefault(message[12:16], set()).add(struct.unpack_from("=H", controls[0][2])[0])
            try:
                self.sessions[ready].decode(message)
            except AssertionError as error:
                self.errors.append(error)

    @property
    def flows(self):
        assert not self.errors
        return [record for session in list(self.sessions.values()) for record in session.records
                if not record.scope_count]

    def wait(self, count):
        return wait_for(lambda: len(flows := self.flows) >= count and flows, f"{count} flows")


def tls12_prf(secret, seed, length):
    output, chain = b"", seed
    while len(output) < length:
        chain = hmac.digest(secret, chain, "sha256")
        output += hmac.digest(secret, chain + seed, "sha256")
    return output[:length]


class Rfc6083Bridge(Pump):
    """Lets `openssl s_client`, which supports DTLS only on UDP, export over SCTP. The bridge derives the SCTP-AUTH key
    from the client's key log. That checks weir's key against a separate implementation of RFC 6083."""
    CIPHER = "ECDHE-ECDSA-AES128-GCM-SHA256"

    def __init__(self, port, key_log, label=b"EXPORTER_DTLS_OVER_SCTP"):
        self.port, self.key_log, self.label, self.server_random, self.keyed = free_port(), key_log, label, None, False
        self.front, self.back = socket.socket(type=socket.SOCK_DGRAM), sctp_socket()
        self.front.bind(("127.0.0.1", self.port))
        self.back.setsockopt(SCTP, AUTH_SUPPORTED, struct.pack("=iI", 0, 1))
        for chunk in 0, 192:
            self.back.setsockopt(SCTP, AUTH_CHUNK, bytes([chunk]))
        self.back.connect(("127.0.0.1", port))
        self.start(self.front, self.back)

    def handle(self, ready):
        if ready is self.back:
            record = self.back.recv(1 << 17)
            if not record:
                self.sockets.remove(self.back)
                return
            assert len(record) == 13 + int.from_bytes(record[11:13], "big"), "one record a message"
            self.server_random = self.server_random or record[27:59]
            self.front.sendto(record, self.client)
            return
        datagram, self.client = self.front.recvfrom(65536)
        while datagram:
            length = 13 + int.from_bytes(datagram[11:13], "big")
            record, datagram = datagram[:length], datagram[length:]
            self.back.send(record)
            if record[0] == 20 and not self.keyed:
                self.change_key()

    def change_key(self):
        logged = re.search(r"CLIENT_RANDOM (\w+) (\w+)", self.key_log.read_text())
        client_random, secret = map(bytes.fromhex, logged.groups())
        key = tls12_prf(secret, self.label + client_random + self.server_random, 64)
        self.back.setsockopt(SCTP, AUTH_KEY, struct.pack("=iHH", 0, 1, len(key)) + key)
        self.back.setsockopt(SCTP, AUTH_ACTIVE_KEY, struct.pack("=iHxx", 0, 1))
        self.keyed = True
