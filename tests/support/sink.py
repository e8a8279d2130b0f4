"""A TCP collector that can be killed and stopped: sink.py HOST PORT FOLDER. Each connection becomes a file."""
import os
import select
import socket
import sys
import time

host, port, folder = sys.argv[1:]
os.makedirs(folder, exist_ok=True)
listening, files = socket.create_server((host, int(port))), {}
print("ready", file=sys.stderr, flush=True)
while True:
    for ready in select.select([listening, *files], [], [])[0]:
        if ready is listening:
            files[listening.accept()[0]] = open(f"{folder}/{time.time_ns()}", "wb", buffering=0)
            continue
        try:
            data = ready.recv(1 << 20)
        except OSError:
            data = b""
        if not files[ready].write(data):
            files.pop(ready).close()
            ready.close()
