"""Kafka for the tests: librdkafka's mock cluster, a proxy that adds TLS and SASL, and kcat as an independent reader."""
import ctypes
import select
import socket
import struct
import subprocess
import threading
from dataclasses import dataclass

from rig import PATIENCE, free_port, wait_for
from wire import Session

PRODUCE, FETCH, METADATA, OFFSET_COMMIT, FIND_COORDINATOR, SASL_HANDSHAKE, API_VERSIONS = 0, 1, 3, 8, 10, 17, 18

# In each rebalance, the mock waits one second less than the session timeout. A short timeout keeps the tests quick.
QUICK_GROUP = {"session.timeout.ms": 3000, "heartbeat.interval.ms": 200}

LIBRARY = ctypes.CDLL("librdkafka.so.1")
for name in "conf_new", "new", "mock_cluster_new", "topic_partition_list_new", "topic_partition_list_add":
    getattr(LIBRARY, f"rd_kafka_{name}").restype = ctypes.c_void_p
LIBRARY.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p


def call(name, *arguments):
    function = getattr(LIBRARY, f"rd_kafka_{name}")
    result = function(*(each.encode() if isinstance(each, str) else each for each in arguments))
    return ctypes.c_void_p(result) if function.restype is ctypes.c_void_p else result


def client(kind, settings):
    conf = call("conf_new")
    for name, value in {"log_level": "0", **settings}.items():
        assert call("conf_set", conf, name, value, None, ctypes.c_size_t(0)) == 0
    return call("new", kind, conf, None, ctypes.c_size_t(0))


@dataclass
class Message:
    partition: int
    key: str
    headers: dict
    value: bytes

    @property
    def records(self):
        """Decodes the records like a collector that has seen no other message."""
        session = Session(reliable=False)
        session.decode(self.value)
        return session.records

    @property
    def flows(self):
        return [record for record in self.records if not record.scope_count]


class Cluster:
    """A mock cluster with the topic `flows`. The brokers lead its partitions in turn. A partition keeps 5 MB."""

    def __init__(self, rig, brokers=1, partitions=4):
        self.rig, self.partitions, self.handle, self.reader = rig, partitions, client(0, {}), {}
        self.mock = call("mock_cluster_new", self.handle, brokers)
        self.brokers = call("mock_cluster_bootstraps", self.mock).decode()
        self.url = f"kafka://{self.brokers}/flows"
        self.do("topic_create", "flows", partitions, brokers)
        for partition in range(partitions):
            self.do("partition_set_leader", "flows", partition, partition % brokers + 1)
        rig.add(self)

    def do(self, name, *arguments):
        assert call(f"mock_{name}", self.mock, *arguments) == 0

    def fail(self, request, *errors):
        """Answers the next requests of this kind with these error codes."""
        call("mock_push_request_errors_array", self.mock, request, ctypes.c_size_t(len(errors)),
             (ctypes.c_int * len(errors))(*errors))

    def set_error(self, error):
        call("mock_topic_set_error", self.mock, "flows", error)

    def heal(self, request):
        call("mock_clear_request_errors", self.mock, request)

    def kcat(self, *arguments, **options):
        return subprocess.run(["kcat", "-b", self.brokers, "-t", "flows", *map(str, arguments)], check=True,
                              capture_output=True, timeout=120, **options).stdout

    def put(self, value, *arguments):
        self.kcat("-P", *arguments, self.rig.file("message", value))

    def messages(self):
        data, at, messages = self.kcat("-Ceq", "-X", "fetch.wait.max.ms=10", "-f", r"%p %k %S %h\n%s"), 0, []
        while at < len(data):
            start = data.index(b"\n", at) + 1
            partition, key, size, headers = data[at:start - 1].decode().split(" ")
            at = start + int(size)
            messages.append(Message(int(partition), key, dict(each.split("=") for each in headers.split(",") if each),
                                    data[start:at]))
        return messages

    def numbers(self):
        return [flow[1] for message in self.messages() for flow in message.flows]

    def committed(self, group="weir"):
        """Returns how many messages the group has committed, in all partitions together."""
        if group not in self.reader:
            self.reader[group] = client(1, {"bootstrap.servers": self.brokers, "group.id": group})
        asked = call("topic_partition_list_new", self.partitions)
        entries = [call("topic_partition_list_add", asked, "flows", partition) for partition in range(self.partitions)]
        assert call("committed", self.reader[group], asked, PATIENCE * 1000) == 0
        total = sum(max(ctypes.c_int64.from_address(entry.value + 16).value, 0) for entry in entries)
        call("topic_partition_list_destroy", asked)
        return total

    def wait_committed(self):
        count = len(self.messages())
        wait_for(lambda: self.committed() == count, "every offset to be committed")

    def close(self):
        for reader in self.reader.values():
            call("destroy_flags", reader, 8)
        call("mock_cluster_destroy", self.mock)
        call("destroy", self.handle)


def take_frame(stream):
    def take(count):
        data = b""
        while len(data) < count:
            data += (more := stream.recv(count - len(data)))
            if not more:
                raise ConnectionError
        return data
    return take(int.from_bytes(take(4), "big"))


def put_frame(stream, frame):
    stream.sendall(struct.pack(">I", len(frame)) + frame)


class Front:
    """A proxy that adds TLS and SASL, which the mock lacks. The cluster must have one broker. The proxy puts its own
    port into the answers, so that clients take it for that broker."""

    def __init__(self, rig, cluster, context=None, sasl=False):
        self.context, self.sasl, self.port, self.behind = context, sasl, free_port(), int(cluster.brokers.split(":")[1])
        self.spoils = None  # If set, the proxy reverses these bytes in fetched messages.
        self.awake = threading.Event()  # Clear this event to make the proxy hang.
        self.awake.set()
        self.url, self.clients, self.logins = f"kafka://127.0.0.1:{self.port}/flows", [], []
        self.socket, self.running = socket.create_server(("127.0.0.1", self.port)), True
        self.thread = threading.Thread(target=self.accept, daemon=True)
        self.thread.start()
        rig.add(self)

    def accept(self):
        while self.running:
            if select.select([self.socket], [], [], 0.01)[0]:
                threading.Thread(target=self.serve, args=self.socket.accept()[:1], daemon=True).start()

    def serve(self, front):
        try:
            if self.context:
                front = self.context.wrap_socket(front, server_side=True)
                self.clients.append(front.getpeercert() and front.getpeercert()["subjectAltName"][0][1])
            with socket.create_connection(("127.0.0.1", self.behind)) as back:
                while self.running:
                    self.answer(front, back, take_frame(front))
        except OSError:
            pass
        finally:
            front.close()

    def answer(self, front, back, request):
        kind, version = struct.unpack_from(">HH", request)
        self.awake.wait()
        if kind == SASL_HANDSHAKE:
            put_frame(front, request[4:8] + struct.pack(">HIH", 0, 1, 5) + b"PLAIN")
            self.logins.append(tuple(take_frame(front).decode().split("\0")[1:]))
            put_frame(front, b"")
            return
        put_frame(back, request)
        response = take_frame(back)
        if kind in (METADATA, FIND_COORDINATOR):
            response = response.replace(*(b"127.0.0.1" + struct.pack(">I", port) for port in (self.behind, self.port)))
        if kind == FETCH and self.spoils:
            response = response.replace(self.spoils, self.spoils[::-1])
        if kind == API_VERSIONS and self.sasl and response[4:6] == b"\0\0":
            handshake = struct.pack(">HHH", SASL_HANDSHAKE, 0, 0)
            response = response[:6] + (
                struct.pack(">I", struct.unpack_from(">I", response, 6)[0] + 1) + handshake + response[10:]
                if version < 3 else bytes([response[6] + 1]) + handshake + b"\0" + response[7:])
        put_frame(front, response)

    def close(self):
        self.running = False
        self.awake.set()
        self.thread.join()
        self.socket.close()
