# Spreads the routers over three collectors, and writes a copy of all records to files.
# These collectors tell exporters apart by the source address of the packets.

listeners:
  routers:
    url: udp://0.0.0.0:2055

outputs:
  pool:
    mode: balance
    # Send each packet from the address of its router. This needs root or CAP_NET_RAW.
    # ICMP errors then go to the routers, so weir needs health probes to notice a failed collector.
    source: transparent
    collectors:
      - {url: "udp://192.0.2.8:2055", health: "http://192.0.2.8:8080/health", weight: 2}
      - {url: "udp://192.0.2.9:2055", health: "http://192.0.2.9:8080/health"}
      - {url: "udp://192.0.2.10:2055", health: "http://192.0.2.10:8080/health"}
  archive:
    collectors: file:///var/flows
    rotate: {interval: 1h}

routes:
  - name: everything
    to: [pool, archive]
