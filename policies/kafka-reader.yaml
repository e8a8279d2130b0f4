# Reads the topic that kafka-edge.yaml writes. All hosts that run this file share the partitions of the topic.

listeners:
  topic:
    url: kafka://kafka1.example.net,kafka2.example.net/flows
    kafka:
      # Readers with another group ID get their own copy of the records.
      group.id: billing

outputs:
  # While both collectors are down, the listener pauses and the records stay in the topic.
  billing:
    collectors: [tcp://primary.example.net, tcp://standby.example.net]

routes:
  - name: border
    # 'exporter' is the address of the router, not of the weir that wrote the topic.
    match: exporter in 192.0.2.0/24
    to: billing
