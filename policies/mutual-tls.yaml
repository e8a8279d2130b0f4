# Remote sites send over TLS, and only those with the right name in their certificate get in.

tls:
  site:
    certificate: certs/weir.example.net.pem
    key: certs/weir.example.net.key
    ca: certs/ca.pem                    # exporters and collectors must chain to this
    crl: certs/ca.crl                   # and must not be on this list

listeners:
  edge:
    url: tls://0.0.0.0:4740
    tls: site
    allow_names: ["*.edge.example.net"] # * covers one label

outputs:
  central:
    collectors:
      - url: tls://198.51.100.10
        name: collector.example.net     # the name that its certificate must carry
    tls: site
  local:
    collectors: udp://127.0.0.1:9995    # plain is fine on loopback; elsewhere it needs plaintext: true

routes:
  - name: everything
    to: central
  - name: one-site
    match: exporter_name like "oslo-*"
    to: local
