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
    # nfcapd tells exporters apart by their source address, so each gets its own from this host's loopback prefix.
    # A collector on another host would need 'plaintext: true'.
    collectors: udp://127.0.0.1:9995
    profile: nfcapd
    source: 127.1.0.0/16

routes:
  - name: everything
    to: collector
