# Routers of every kind in; SCTP and DTLS out.

user: nobody                            # better: a user of weir's own

tls:
  site:
    certificate: certs/weir.example.net.pem
    key: certs/weir.example.net.key
    ca: certs/ca.pem
    crl: certs/ca.crl

listeners:
  core:
    url: sctp://192.0.2.1,198.51.100.1:4739   # one endpoint on two networks
    allow: [192.0.2.0/24, 198.51.100.0/24]
  probes:
    url: sctp-udp://0.0.0.0:9899        # SCTP through NATs and firewalls that know only UDP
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
      - tls://standby.example.net       # transports mix freely
    tls: site
  dashboard:
    collectors: sctp://203.0.113.5
    sctp: {lifetime: 2s}                # late flows are no use to it; templates and options always arrive
  offsite:
    collectors: dtls://offsite.example.net
    tls: site
    rehandshake: 20s                    # the most that a restart of the collector can cost unseen

routes:
  - name: everything
    to: [billing, offsite]
  - name: live
    from: [core, probes]                # not the protected listeners, as this output is plain
    to: dashboard
