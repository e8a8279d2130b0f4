# Shares flows with a vendor or a researcher. The addresses are hidden, but the structure of the network stays.
# Your routers may send other fields that identify you. Before you share anything, run 'weir try' on a capture
# of your routers and read what it prints.

listeners:
  routers:
    url: udp://0.0.0.0:2055

outputs:
  archive:
    collectors: tcp://198.51.100.10
  vendor:
    collectors: tcp://203.0.113.50

routes:
  - name: everything
    to: archive
  - name: shared
    steps:
      # Rewrite every IP address, including the exporter's. Fields that could hold an address are removed.
      - anonymize: {fields: addresses, method: crypto-pan, key_file: pan.key}
      - anonymize: {fields: [mac_addresses, userName, wlanSSID], method: hash, key_file: hash.key}
      # These fields would reveal which networks the flows belong to.
      - remove: [src_as, dst_as, interfaceName, interfaceDescription, VRFname]
    to: vendor
