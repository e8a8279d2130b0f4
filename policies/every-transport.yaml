# Receives from routers over SCTP and DTLS, and sends to collectors over SCTP, DTLS and TLS.

# weir runs as this user after it has bound its listeners. It is better to create a user only for weir.
user: nobody

tls:
  site:
    certificate: certs/weir.example.net.pem
    key: certs/weir.example.net.key
    ca: certs/ca.pem
    crl: certs/ca.crl

listeners:
  core:
    # This is one SCTP endpoint with addresses on two networks.
    url: sctp://192.0.2.1,198.51.100.1:4739
    allow: [192.0.2.0/24, 198.51.100.0/24]
  probes:
    # SCTP inside UDP passes through NATs and firewalls that do not know SCTP.
    url: sctp-udp://0.0.0.0:9899
  branches:
    url: dtls://0.0.0.0:4740
    tls: site
    allow_names: ["*.branch.example.net"]
  partners:
    url: dtls-sctp://0.0.0.0:4740
    tls: site
    allow_names: [flows.partner.example.org]

outputs:
  billing:
    collectors:
      - dtls-sctp://primary.example.net
      # The collectors of one output can use different transports.
      - tls://standby.example.net
    tls: site
  dashboard:
    collectors: sctp://203.0.113.5
    # A dashboard has no use for late flows, so give them up after 2 s. Templates and options always arrive.
    sctp: {lifetime: 2s}
  offsite:
    collectors: dtls://offsite.example.net
    tls: site
    # If the collector restarts without telling weir, at most 20 s of records are lost.
    rehandshake: 20s

routes:
  - name: everything
    to: [billing, offsite]
  - name: live
    # This output is not encrypted, so leave out the protected listeners.
    from: [core, probes]
    to: dashboard
