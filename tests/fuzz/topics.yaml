# The configuration of the fuzz target `topic`. It works like policies.yaml, but its outputs are Kafka topics, so each
# message must be self-contained.
listeners:
  plain: {url: "udp://127.0.0.1:1"}
  private: {url: "udp://127.0.0.1:2"}
  summed: {url: "udp://127.0.0.1:3"}
outputs:
  topic: {collectors: ["kafka://a/flows", "kafka://b/flows"], replay: 1s}
  small: {collectors: "kafka://a/small", max_message: 512, template_refresh: 1s, domains: keep}
  old: {collectors: "kafka://a/old", format: netflow9}
  text: {collectors: "kafka://a/text", format: json}
routes:
  - {from: plain, to: [topic, small, old, text]}
  - from: private
    steps: [anonymize: {fields: addresses, method: crypto-pan, key_file: pan.key}, sample: {one_in: 2}]
    to: [topic, small, text]
  - from: summed
    steps: [aggregate: {by: [src_ip/24, interfaceName], every: 1s, memory: 64KiB}]
    to: [topic, text]
