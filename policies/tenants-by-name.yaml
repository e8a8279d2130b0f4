# Sends the records of each tenant's routers to that tenant's collector.
# The name in a router's certificate decides which tenant it belongs to. Its address does not matter.

tls:
  site:
    certificate: certs/weir.example.net.pem
    key: certs/weir.example.net.key
    ca: certs/ca.pem
    crl: certs/ca.crl

listeners:
  tenants:
    url: tls://0.0.0.0:4740
    tls: site
    allow_names: ["*.red.example.net", "*.blue.example.net"]

outputs:
  red:
    collectors: tls://flows.red.example.net
    tls: site
  blue:
    collectors: tls://flows.blue.example.net
    tls: site

routes:
  - name: red
    match: exporter_name like "*.red.example.net"
    to: red
  - name: blue
    match: exporter_name like "*.blue.example.net"
    to: blue
