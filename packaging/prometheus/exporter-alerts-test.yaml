# For "promtool test rules". Each test has series that must alert beside series that must not.
rule_files: [exporter-alerts.yaml]

tests:
  - name: exporters that stop, never start, send, or send to another instance
    interval: 1m
    input_series:
      - {series: 'weir_exporter_last_seen_timestamp_seconds{exporter="stops",instance="a"}', values: 0 60 120x20}
      - {series: 'weir_exporter_last_seen_timestamp_seconds{exporter="never",instance="a"}', values: 0x22}
      - {series: 'weir_exporter_last_seen_timestamp_seconds{exporter="sends",instance="a"}', values: 0+60x22}
      - {series: 'weir_exporter_last_seen_timestamp_seconds{exporter="sends",instance="b"}', values: 0x22}
    promql_expr_test:
      - expr: &firing count by (alertname, exporter) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="WeirExporterSilent",exporter="stops"}', value: 1}
          - {labels: '{alertname="WeirExporterSilent",exporter="never"}', value: 1}

  - name: clocks that are ahead, behind, nearly right, or wrong for a moment
    interval: 1m
    input_series:
      - {series: 'weir_exporter_clock_skew_seconds{exporter="ahead"}', values: 28800x20}
      - {series: 'weir_exporter_clock_skew_seconds{exporter="behind"}', values: -90x20}
      - {series: 'weir_exporter_clock_skew_seconds{exporter="near"}', values: 3x20}
      - {series: 'weir_exporter_clock_skew_seconds{exporter="moment"}', values: 0x15 -90x4}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="WeirExporterClockSkew",exporter="ahead"}', value: 1}
          - {labels: '{alertname="WeirExporterClockSkew",exporter="behind"}', value: 1}
