# Gives three collectors different parts of the same records.
# Options records, such as sampling rates, are not held back by a test on a field.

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
  # This route comes before the drop below, so the archive also gets the records of the lab.
  - name: everything
    to: archive

  - name: hide-lab
    match: exporter in 192.0.2.128/25 or ip in file("lab-prefixes.txt")
    drop: true

  # Select flows with a SYN but no ACK that go to ports for remote administration.
  - name: scans
    match: proto == tcp and tcp_flags & 0x12 == 0x02 and dst_port in [22, 23, 3389, 5900..5910]
    steps:
      - remove: [sourceMacAddress, destinationMacAddress]
    to: security

  # Report the traffic between autonomous systems, without any address.
  - name: peering
    match: src_as != 0 or dst_as != 0
    steps:
      - keep: [src_as, dst_as, in_if, out_if, bytes, packets, flowStartMilliseconds, flowEndMilliseconds]
      # This number tells the collector which site the record came from.
      - set: {observationPointId: 12}
    to: planning
