# Receives mutual TLS for a collector that supports only UDP, such as nfcapd on the same host.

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
    # The collector sees all records come from 127.0.0.1. Each exporter has its own observation domain.
    # For nfcapd, add 'profile: nfcapd' and 'source: 127.1.0.0/16', which gives each exporter an address.
    # A collector on another host would need 'plaintext: true'.
    collectors: udp://127.0.0.1:9995

routes:
  - name: everything
    to: collector
