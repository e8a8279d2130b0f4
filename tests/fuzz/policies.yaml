# The configuration of the fuzz target `pipeline`. The first byte of an input chooses a listener. Each listener has
# its own routes, so that byte also chooses the policy.
listeners:
  plain: {url: "udp://127.0.0.1:1"}
  private: {url: "udp://127.0.0.1:2"}
  edited: {url: "udp://127.0.0.1:3", trust_origin: true}
  summed: {url: "udp://127.0.0.1:4"}
  named: {url: "udp://127.0.0.1:5"}
outputs:
  stream: {collectors: ["tcp://192.0.2.1", "tcp://192.0.2.2"], mode: balance, replay: 1s, stamp_exporter: true}
  small: {collectors: "udp://192.0.2.1", max_message: 512, template_refresh: {messages: 3}, domains: keep, stamp_time: true}
  old: {collectors: "udp://192.0.2.1", format: netflow9}
# A script's first two exporters share 192.0.2.0 and have no name. The third is 192.0.2.1, and the fourth is IPv6.
exporters:
  edge: {address: 192.0.2.1, sampling: {default: 100}, clock: receive}
  far: {address: "::/0", sampling: {override: 4294967295}, clock: receive}
routes:
  - {from: plain, to: [stream, small, old]}
  - from: private
    steps:
      - anonymize: {fields: addresses, method: truncate}
      - anonymize: {fields: [mac_addresses, interfaceName, src_as], method: hash, key_file: pan.key}
      - sample: {one_in: 2, method: hash}
      - scale: true
    to: [stream, small]
  - {from: edited, match: "port == 53 or interfaceName like 'x*'", drop: true}
  - from: edited
    match: (src_ip in [10.0.0.0/8, 2001:db8::/32] or tcp_flags & 2) and not has(vlan)
    steps:
      - remove: [src_port, interfaceName]
      - rename: {in_if: out_if}
      - set: {vlan: 7, applicationName: web}
    to: [stream, old]
  - from: edited
    steps: [keep: [ip, bytes, proto, basicList, subTemplateList], sample: {one_in: 3}]
    to: small
  - from: summed
    steps:
      - sample: {one_in: 2}
      - aggregate: {by: [src_ip/24, dst_port, interfaceName, exporter, domain], every: 1s, memory: 64KiB}
      - remove: packets
    to: [stream, old]
  - from: named
    steps:
      - anonymize: {fields: [ip, exporter], method: crypto-pan, key_file: pan.key}
      - anonymize: {fields: [dst_port, sourceMacAddress], method: zero}
      - set: {samplingInterval: 10}
    to: [stream, small]
