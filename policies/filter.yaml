# One feed, cut three ways. Sampling rates and other options records pass every filter.

listeners:
  routers:
    url: udp://0.0.0.0:2055

outputs:
  archive:
    collectors: tcp://198.51.100.10
  security:
    collectors: udp://198.51.100.20
  planning:
    collectors: udp://198.51.100.30

routes:
  # Before the drop below, so the archive has the lab too.
  - name: everything
    to: archive

  - name: hide-lab
    match: exporter in 192.0.2.128/25 or ip in file("lab-prefixes.txt")
    drop: true

  # A SYN without an ACK, towards remote administration.
  - name: scans
    match: proto == tcp and tcp_flags & 0x12 == 0x02 and dst_port in [22, 23, 3389, 5900..5910]
    steps:
      - remove: [sourceMacAddress, destinationMacAddress]
    to: security

  # Volumes between networks, without any address.
  - name: peering
    match: src_as != 0 or dst_as != 0
    steps:
      - keep: [src_as, dst_as, in_if, out_if, bytes, packets, flowStartMilliseconds, flowEndMilliseconds]
      - set: {observationPointId: 12}   # marks the site
    to: planning
