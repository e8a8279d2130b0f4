# Bytes and packets for each customer network and direction, every five minutes. The sums are already
# scaled by each router's sampling rate. Feed it from the border alone, or a flow counts at every router.

listeners:
  border:
    url: udp://0.0.0.0:2055

outputs:
  billing:
    collectors: [tcp://198.51.100.10, tcp://198.51.100.11]

routes:
  # An output gets a record once, so a flow between two customers is billed to its sender.
  - name: sent
    match: src_ip in [203.0.113.0/24, 2001:db8::/32]
    steps:
      - aggregate: {by: [src_ip/28/48], every: 5m}    # /28 for IPv4, /48 for IPv6
    to: billing
  - name: received
    match: dst_ip in [203.0.113.0/24, 2001:db8::/32]
    steps:
      - aggregate: {by: [dst_ip/28/48], every: 5m}
    to: billing
