# Receives from remote sites over TLS. A site can connect only if its certificate has an allowed name.

tls:
  site:
    certificate: certs/weir.example.net.pem
    key: certs/weir.example.net.key
    # The certificates of exporters and collectors must chain to this CA.
    ca: certs/ca.pem
    # They must not be on this revocation list.
    crl: certs/ca.crl

listeners:
  edge:
    url: tls://0.0.0.0:4740
    tls: site
    # The * matches one label of a name.
    allow_names: ["*.edge.example.net"]

outputs:
  central:
    collectors:
      - url: tls://198.51.100.10
        # The certificate of the collector must have this name.
        name: collector.example.net
    tls: site
  local:
    # Plain UDP is allowed on loopback. A collector on another host would need 'plaintext: true'.
    collectors: udp://127.0.0.1:9995

routes:
  - name: everything
    to: central
  - name: one-site
    match: exporter_name like "oslo-*"
    to: local
