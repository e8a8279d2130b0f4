# The configuration of weir.service; see weir.yaml(5). After a change:
#
#   weir check -c /etc/weir/weir.yaml && systemctl reload weir

listeners:
  # Only this host can reach these. To hear routers, listen on udp://[::]:4739
  # and name them, as in "allow: [192.0.2.0/24]".
  udp:
    url: udp://127.0.0.1:4739
  tcp:
    url: tcp://127.0.0.1:4739

outputs:
  collector:
    # Put your own in. "weir dump udp://127.0.0.1:9995" stands in for one.
    collectors: udp://127.0.0.1:9995

routes:
  - name: everything
    to: collector

admin:
  http: 127.0.0.1:9739          # the status page and /metrics
  socket: /run/weir/weir.sock   # "systemctl reload weir" needs it here

state_dir: /var/lib/weir
