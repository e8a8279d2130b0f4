# Reads what kafka-edge.yaml writes. Hosts that run this file share the topic's partitions.

listeners:
  topic:
    url: kafka://kafka1.example.net,kafka2.example.net/flows
    kafka:
      group.id: billing                 # another group gets the same records again

outputs:
  billing:                              # while it is down, the listener pauses and the topic keeps the records
    collectors: [tcp://primary.example.net, tcp://standby.example.net]

routes:
  - name: border
    match: exporter in 192.0.2.0/24     # the router's own address, not the edge's
    to: billing
