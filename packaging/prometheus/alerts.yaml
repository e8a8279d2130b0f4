# Prometheus alert rules for weir. "critical" means that records are being lost, or soon will be.
groups:
  - name: weir
    rules:
      - alert: WeirDown
        expr: up{job="weir"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "weir on {{ $labels.instance }} does not answer"
          description: See "systemctl status weir" there.

      # The other reasons follow from the policy or the format, and can be normal.
      - alert: WeirDroppingRecords
        expr: >-
          sum without (kind) (increase(weir_records_dropped_total{kind="flow",
          reason=~"queue_full|disk_full|disk_behind|damaged|too_large|no_room"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Output {{ $labels.output }} drops flows: {{ $labels.reason }}"
          description: weir(8) explains the reason, under Totals.

      - alert: WeirOutputDown
        expr: max without (collector) (weir_collector_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Output {{ $labels.output }} has no collector that is up"
          description: Its records wait until the queue is full. "weir status" has the cause.

      - alert: WeirCollectorDown
        expr: weir_collector_up == 0 and ignoring (collector) max without (collector) (weir_collector_up) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Collector {{ $labels.collector }} of output {{ $labels.output }} is down"
          description: The output has another that is up. "weir status" has the cause.

      # Full memory is no danger to a queue that goes on to disk.
      - alert: WeirQueueFilling
        expr: >-
          weir_queue_bytes{store="disk"} / (weir_queue_limit_bytes > 0) > 0.8
          or (weir_queue_bytes{store="memory"} / weir_queue_limit_bytes > 0.8
          unless ignoring (store) weir_queue_limit_bytes{store="disk"} > 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Queue {{ $labels.queue }} has used {{ $value | humanizePercentage }} of its {{ $labels.store }}"
          description: When it is full, the oldest records go. Bring a collector back, or enlarge the queue.

      - alert: WeirKernelDrops
        expr: increase(weir_kernel_drops_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The kernel drops datagrams for listener {{ $labels.listener }}"
          description: weir does not read them fast enough. Raise net.core.rmem_max, or "workers".

      - alert: WeirLossUpstream
        expr: >-
          rate(weir_records_lost_upstream_total[5m])
          > 0.01 * sum without (kind) (rate(weir_records_received_total[5m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "More than 1% of records are lost before listener {{ $labels.listener }}"
          description: Exporters' sequence numbers have gaps. "weir status" shows whose.

      - alert: WeirListenerSilent
        expr: >-
          rate(weir_records_received_total{kind="flow"}[10m]) == 0
          and rate(weir_records_received_total{kind="flow"}[1d]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Listener {{ $labels.listener }} no longer gets flows"
          description: It had some within the last day. Check the exporters and the path from them.

      - alert: WeirNotReadingKafka
        expr: weir_kafka_up == 0 or weir_kafka_paused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Listener {{ $labels.listener }} does not read its topic"
          description: Its records wait there until the topic's retention ends. "weir status" has the cause.

      - alert: WeirUndecodedData
        expr: rate(weir_sets_undecoded_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Listener {{ $labels.listener }} cannot decode data: {{ $labels.reason }}"
          description: '"weir status" shows the exporters, and the templates that they owe.'

      - alert: WeirRejectingMessages
        expr: rate(weir_messages_rejected_total[5m]) > 0 or rate(weir_templates_rejected_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Listener {{ $labels.listener }} rejects messages or templates: {{ $labels.reason }}"
          description: '"weir status" shows the senders.'

      - alert: WeirRefusingPeers
        expr: rate(weir_auth_failures_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Listener {{ $labels.listener }} refuses peers: {{ $labels.reason }}"
          description: '"weir status" shows their addresses.'

      - alert: WeirCertificateExpiring
        expr: weir_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.file }} of tls {{ $labels.tls }} has less than 14 days left"
          description: Handshakes fail once it has expired. Replace the file, and reload.

      - alert: WeirReloadFailed
        expr: weir_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "weir on {{ $labels.instance }} refused its new configuration"
          description: It runs on with the old one, but may not start again. "weir status" has the error.

      - alert: WeirFileDescriptorsLow
        expr: process_open_fds / process_max_fds > 0.8 and ignoring (version) weir_build_info
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "weir on {{ $labels.instance }} has used {{ $value | humanizePercentage }} of its file descriptors"
          description: Each connection takes one. Raise LimitNOFILE in the unit.
