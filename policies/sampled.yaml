# Sends one conversation in a hundred to a dashboard. weir multiplies the sampling rate of each router by
# a hundred, so the dashboard still shows the right amount of traffic.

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

  # This router samples 1 packet in 1000 but does not report that rate, so the route sets it.
  - name: silent-sampler
    match: exporter == 192.0.2.7
    steps:
      - set: {samplingInterval: 1000}
      - sample: {one_in: 100, method: hash}
    to: dashboard

  # The method 'hash' keeps both directions of a conversation together.
  - name: thinned
    steps:
      - sample: {one_in: 100, method: hash}
    to: dashboard
