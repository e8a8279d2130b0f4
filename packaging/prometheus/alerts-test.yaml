# For "promtool test rules". Each test has series that must alert beside series that must not, and
# lists all that fires.
rule_files: [alerts.yaml]

tests:
  - name: a weir that does not answer, and one that only restarts
    interval: 1m
    input_series:
      - {series: 'up{job="weir",instance="a"}', values: 1 0 0 0 0}
      - {series: 'up{job="weir",instance="b"}', values: 1 1 1 1 0}
      - {series: 'up{job="other",instance="c"}', values: 0 0 0 0 0}
    promql_expr_test:
      - expr: &firing count by (alertname, instance, listener, output, collector, tls) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="WeirDown",instance="a"}', value: 1}

  - name: drops that lose flows, and drops that the policy asks for
    interval: 1m
    input_series:
      - {series: 'weir_records_dropped_total{output="a",kind="flow",reason="queue_full"}', values: 0 0 5 5x10}
      - {series: 'weir_records_dropped_total{output="b",kind="flow",reason="no_fields"}', values: 0+9x13}
      - {series: 'weir_records_dropped_total{output="c",kind="flow",reason="disk_full"}', values: 7x13}
    alert_rule_test:
      - alertname: WeirDroppingRecords
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, output: a, reason: queue_full}
            exp_annotations:
              summary: "Output a drops flows: queue_full"
              description: weir(8) explains the reason, under Totals.
      - {alertname: WeirDroppingRecords, eval_time: 10m, exp_alerts: []}

  - name: one collector down, and all of them
    interval: 1m
    input_series:
      - {series: 'weir_collector_up{output="a",collector="1"}', values: 0x6}
      - {series: 'weir_collector_up{output="a",collector="2"}', values: 1x6}
      - {series: 'weir_collector_up{output="b",collector="1"}', values: 0x6}
      - {series: 'weir_collector_up{output="b",collector="2"}', values: 0x6}
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="WeirCollectorDown",output="a",collector="1"}', value: 1}
          - {labels: '{alertname="WeirOutputDown",output="b"}', value: 1}

  - name: queues with and without a disk
    interval: 1m
    input_series:
      - {series: 'weir_queue_bytes{output="memory",store="memory"}', values: 90x2}
      - {series: 'weir_queue_limit_bytes{output="memory",store="memory"}', values: 100x2}
      - {series: 'weir_queue_bytes{output="memory",store="disk"}', values: 0x2}
      - {series: 'weir_queue_limit_bytes{output="memory",store="disk"}', values: 0x2}
      - {series: 'weir_queue_bytes{output="spilling",store="memory"}', values: 90x2}
      - {series: 'weir_queue_limit_bytes{output="spilling",store="memory"}', values: 100x2}
      - {series: 'weir_queue_bytes{output="spilling",store="disk"}', values: 90x2}
      - {series: 'weir_queue_limit_bytes{output="spilling",store="disk"}', values: 1000x2}
      - {series: 'weir_queue_bytes{output="disk",store="disk"}', values: 900x2}
      - {series: 'weir_queue_limit_bytes{output="disk",store="disk"}', values: 1000x2}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="WeirQueueFilling",output="memory"}', value: 1}
          - {labels: '{alertname="WeirQueueFilling",output="disk"}', value: 1}

  - name: loss before weir, and listeners that are silent or unused
    interval: 1m
    input_series:
      - {series: 'weir_kernel_drops_total{listener="lossy"}', values: 0+1x30}
      - {series: 'weir_kernel_drops_total{listener="good"}', values: 3x30}
      - {series: 'weir_records_lost_upstream_total{listener="lossy"}', values: 0+20x30}
      - {series: 'weir_records_received_total{listener="lossy",kind="flow"}', values: 0+1000x30}
      - {series: 'weir_records_lost_upstream_total{listener="good"}', values: 0+5x30}
      - {series: 'weir_records_received_total{listener="good",kind="flow"}', values: 0+1000x30}
      - {series: 'weir_records_received_total{listener="good",kind="options"}', values: 0 1x29}
      - {series: 'weir_records_received_total{listener="silent",kind="flow"}', values: 0 1000x29}
      - {series: 'weir_records_received_total{listener="unused",kind="flow"}', values: 0x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="WeirKernelDrops",listener="lossy"}', value: 1}
          - {labels: '{alertname="WeirLossUpstream",listener="lossy"}', value: 1}
          - {labels: '{alertname="WeirListenerSilent",listener="silent"}', value: 1}

  - name: bad input that goes on, and bad input that came once
    interval: 1m
    input_series:
      - {series: 'weir_sets_undecoded_total{listener="a",reason="no_template"}', values: 0+1x20}
      - {series: 'weir_messages_rejected_total{listener="b",reason="sflow"}', values: 0+1x20}
      - {series: 'weir_templates_rejected_total{listener="c",reason="limit"}', values: 0+1x20}
      - {series: 'weir_auth_failures_total{listener="d",reason="expired"}', values: 0+1x20}
      - {series: 'weir_sets_undecoded_total{listener="once",reason="no_template"}', values: 0x17 1 1 1}
      - {series: 'weir_messages_rejected_total{listener="once",reason="sflow"}', values: 0x17 1 1 1}
      - {series: 'weir_auth_failures_total{listener="once",reason="expired"}', values: 0x17 1 1 1}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="WeirUndecodedData",listener="a"}', value: 1}
          - {labels: '{alertname="WeirRejectingMessages",listener="b"}', value: 1}
          - {labels: '{alertname="WeirRejectingMessages",listener="c"}', value: 1}
          - {labels: '{alertname="WeirRefusingPeers",listener="d"}', value: 1}

  - name: topics that are not read, and one that only pauses
    interval: 1m
    input_series:
      - {series: 'weir_kafka_up{listener="a"}', values: 0x6}
      - {series: 'weir_kafka_up{listener="b"}', values: 1x6}
      - {series: 'weir_kafka_paused{listener="b"}', values: 1x6}
      - {series: 'weir_kafka_paused{listener="c"}', values: 1 1 0 1 1 1 1}
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="WeirNotReadingKafka",listener="a"}', value: 1}
          - {labels: '{alertname="WeirNotReadingKafka",listener="b"}', value: 1}

  - name: certificates, reloads and file descriptors
    interval: 1m
    input_series:
      - {series: 'weir_certificate_expiry_timestamp_seconds{tls="13 days",file="crl"}', values: 1123200x6}
      - {series: 'weir_certificate_expiry_timestamp_seconds{tls="15 days",file="crl"}', values: 1296000x6}
      - {series: 'weir_last_reload_successful{instance="a"}', values: 0x6}
      - {series: 'weir_last_reload_successful{instance="b"}', values: 0 0 1x4}
      - {series: 'weir_build_info{instance="a",version="1"}', values: 1x6}
      - {series: 'process_open_fds{instance="a"}', values: 900x6}
      - {series: 'process_max_fds{instance="a"}', values: 1024x6}
      - {series: 'process_open_fds{instance="another program"}', values: 900x6}
      - {series: 'process_max_fds{instance="another program"}', values: 1024x6}
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="WeirCertificateExpiring",tls="13 days"}', value: 1}
          - {labels: '{alertname="WeirReloadFailed",instance="a"}', value: 1}
          - {labels: '{alertname="WeirFileDescriptorsLow",instance="a"}', value: 1}
