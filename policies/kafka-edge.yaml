# Receives from the routers and writes their records to Kafka.
# The instances that read the topic apply the policy. See kafka-reader.yaml.

listeners:
  routers:
    url: udp://0.0.0.0:2055

outputs:
  raw:
    collectors: kafka://kafka1.example.net,kafka2.example.net/flows
    # Records wait on disk while the Kafka cluster is down.
    queue: {disk: 10GiB}
    kafka:
      compression.type: lz4
  siem:
    collectors: kafka://kafka1.example.net,kafka2.example.net/flows-json
    # JSON needs one Kafka message for each record, which costs far more than IPFIX.
    format: json

routes:
  - name: everything
    to: raw
  - name: unusual
    match: not port in [53, 123, 443]
    to: siem

state_dir: /var/lib/weir
