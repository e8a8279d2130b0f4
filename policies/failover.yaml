# Billing must not miss a record when a collector is upgraded, the WAN is cut or weir restarts.

listeners:
  routers:
    url: udp://0.0.0.0:2055

outputs:
  billing:
    collectors:                         # in order of preference; both are connected in advance
      - tcp://primary.example.net
      - tcp://standby.example.net
    timeout: 5s                         # a collector that takes nothing for this long is down
    failback: 2m                        # the primary must stay up this long to get the traffic back
    retry: {first: 1s, max: 15s}
    replay: 3s                          # duplicates rather than gaps when a collector crashes
    queue:
      disk: 10GiB                       # with both down: about an hour of 50,000 records of 60 bytes a second
      drain_rate: 20MB

routes:
  - name: everything
    to: billing

state_dir: /var/lib/weir
