# Terminates the routers and leaves the policy to the readers of a topic; see kafka-reader.yaml.

listeners:
  routers:
    url: udp://0.0.0.0:2055

outputs:
  raw:
    collectors: kafka://kafka1.example.net,kafka2.example.net/flows
    queue: {disk: 10GiB}                # for when the cluster is down
    kafka:
      compression.type: lz4
  siem:
    collectors: kafka://kafka1.example.net,kafka2.example.net/flows-json
    format: json                        # one record a message, which costs far more than IPFIX

routes:
  - name: everything
    to: raw
  - name: unusual
    match: not port in [53, 123, 443]
    to: siem

state_dir: /var/lib/weir
