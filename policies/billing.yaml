# Sums the bytes and packets of each customer network, in each direction, every five minutes.
# The sums are already multiplied by the sampling rate of each router.
# Let only the border routers send here. Otherwise a flow is counted once for every router that it crosses.

listeners:
  border:
    url: udp://0.0.0.0:2055

outputs:
  billing:
    collectors: [tcp://198.51.100.10, tcp://198.51.100.11]

routes:
  # An output gets each record only once, so a flow between two customers is billed to its sender.
  - name: sent
    match: src_ip in [203.0.113.0/24, 2001:db8::/32]
    steps:
      # A customer network is a /28 in IPv4 and a /48 in IPv6.
      - aggregate: {by: [src_ip/28/48], every: 5m}
    to: billing
  - name: received
    match: dst_ip in [203.0.113.0/24, 2001:db8::/32]
    steps:
      - aggregate: {by: [dst_ip/28/48], every: 5m}
    to: billing
