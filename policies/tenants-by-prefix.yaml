# Gives each tenant the flows to and from its own prefixes, when all tenants share the same routers.
# A flow between two tenants goes to both of them.

listeners:
  routers:
    url: udp://0.0.0.0:2055

outputs:
  archive:
    collectors: tcp://198.51.100.10
  red:
    collectors: udp://198.51.100.20
  blue:
    collectors: udp://198.51.100.30

routes:
  - name: everything
    to: archive
  - name: red
    match: ip in file("red-prefixes.txt")
    # Every tenant gets the routers' options records. Remove the fields that could name other customers.
    steps: &ours
      - remove: [interfaceName, interfaceDescription, VRFname]
    to: red
  - name: blue
    match: ip in [203.0.113.128/25, 2001:db8:b::/48]
    steps: *ours
    to: blue
