# A dashboard gets one conversation in a hundred. The sampling rate that it reads is a hundred times the
# routers' own, so its totals stay right.

listeners:
  routers:
    url: udp://0.0.0.0:2055

outputs:
  archive:
    collectors: tcp://198.51.100.10
  dashboard:
    collectors: udp://198.51.100.20

routes:
  - name: everything
    to: archive

  # This router samples 1 in 1000 and does not say so.
  - name: silent-sampler
    match: exporter == 192.0.2.7
    steps:
      - set: {samplingInterval: 1000}
      - sample: {one_in: 100, method: hash}
    to: dashboard

  - name: thinned
    steps:
      - sample: {one_in: 100, method: hash}   # hash keeps both directions of a conversation
    to: dashboard
