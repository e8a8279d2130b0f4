# Keeps the records for billing when a collector is upgraded, the WAN is cut or weir restarts.

listeners:
  routers:
    url: udp://0.0.0.0:2055

outputs:
  billing:
    # The first healthy collector gets the records. weir connects to both in advance.
    collectors:
      - tcp://primary.example.net
      - tcp://standby.example.net
    # A collector is down if it takes no bytes for this long.
    timeout: 5s
    # The primary must stay up for this long before it gets the records again.
    failback: 2m
    retry: {first: 1s, max: 15s}
    # When a collector crashes, send its last 3 s of records again. This gives duplicates instead of a gap.
    replay: 3s
    queue:
      # If both collectors are down, this holds about one hour of 50,000 records a second, at 60 bytes each.
      disk: 10GiB
      drain_rate: 20MB

routes:
  - name: everything
    to: billing

state_dir: /var/lib/weir
