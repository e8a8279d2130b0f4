# Flows for a vendor or a researcher: the shape of the network stays, the addresses do not.
# Read what 'weir try' prints for a capture of your routers: they may send further names.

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
      # Every IP address, the exporter's too. Fields that could hide one are removed.
      - anonymize: {fields: addresses, method: crypto-pan, key_file: pan.key}
      - anonymize: {fields: [mac_addresses, userName, wlanSSID], method: hash, key_file: hash.key}
      - remove: [src_as, dst_as, interfaceName, interfaceDescription, VRFname]  # these would name the networks again
    to: vendor
