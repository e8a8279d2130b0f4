# This is the configuration of weir.service. The manual page weir.yaml(5) describes every key.
# After you change this file, check it and reload the service:
#
#   weir check -c /etc/weir/weir.yaml && systemctl reload weir

listeners:
  # Only this host can reach these listeners. To receive from routers, change the URL to
  # udp://[::]:4739 and list their addresses, as in "allow: [192.0.2.0/24]".
  udp:
    url: udp://127.0.0.1:4739
  tcp:
    url: tcp://127.0.0.1:4739

outputs:
  collector:
    # Replace this URL with your collector. For a test, "weir dump udp://127.0.0.1:9995"
    # prints the records that arrive here.
    collectors: udp://127.0.0.1:9995

routes:
  - name: everything
    to: collector

admin:
  # The status page and /metrics are served at this address.
  http: 127.0.0.1:9739
  # "systemctl reload weir" needs the socket at this path.
  socket: /run/weir/weir.sock

state_dir: /var/lib/weir
