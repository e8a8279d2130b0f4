# Sends a copy of all records to each of two collectors. NetFlow v5 and v9 are converted to IPFIX.

listeners:
  routers:
    # A listener on [::] receives both IPv4 and IPv6.
    url: udp://[::]:2055
    allow: [192.0.2.0/24, "2001:db8::/32"]

outputs:
  archive:
    collectors: udp://198.51.100.10:9995
  security:
    collectors: tcp://198.51.100.20:4739

routes:
  - name: everything
    to: [archive, security]
