# Prometheus alert rules for the exporters that weir's configuration names under "exporters". Prometheus does not
# know their "silent_after" and "clock". To leave a name out, add a matcher such as {exporter!="lab"}.
groups:
  - name: weir-exporters
    rules:
      # The latest time over all instances counts, because each exporter may send to only one of them. The time is 0
      # after a start, which is why the alert waits.
      - alert: WeirExporterSilent
        expr: time() - max without (instance) (weir_exporter_last_seen_timestamp_seconds) > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Exporter {{ $labels.exporter }} sends nothing"
          description: Check the exporter and the path from it. "weir status" shows if weir turns it away.

      - alert: WeirExporterClockSkew
        expr: abs(weir_exporter_clock_skew_seconds) >= 60
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The clock of exporter {{ $labels.exporter }} is wrong by {{ $value | humanizeDuration }}"
          description: 'Correct its clock. Until then, its flows have wrong times, unless it has "clock: receive".'
