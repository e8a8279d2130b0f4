# Mutual TLS in front of a collector that only speaks UDP, such as nfcapd on the same host.

tls:
  site:
    certificate: certs/weir.example.net.pem
    key: certs/weir.example.net.key
    ca: certs/ca.pem
    crl: certs/ca.crl

listeners:
  edge:
    url: tls://0.0.0.0:4740
    tls: site
    allow_names: ["*.edge.example.net"]

outputs:
  collector:
    # On another host it would need plaintext: true. The collector sees every exporter at 127.0.0.1,
    # each in a domain of its own.
    collectors: udp://127.0.0.1:9995

routes:
  - name: everything
    to: collector
