# Three collectors that name exporters by source address share the load; a copy goes to files.

listeners:
  routers:
    url: udp://0.0.0.0:2055

outputs:
  pool:
    mode: balance
    source: transparent                 # needs root or CAP_NET_RAW; ICMP errors go to the routers, hence the probes
    collectors:
      - {url: "udp://192.0.2.8:2055", health: "http://192.0.2.8:8080/health", weight: 2}
      - {url: "udp://192.0.2.9:2055", health: "http://192.0.2.9:8080/health"}
      - {url: "udp://192.0.2.10:2055", health: "http://192.0.2.10:8080/health"}
  archive:
    collectors: file:///var/flows
    rotate: {interval: 1h}

routes:
  - name: everything
    to: [pool, archive]
