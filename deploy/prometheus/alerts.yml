groups:
  - name: udpstx
    rules:
      - alert: UdpstxDown
        expr: up{job="udpstx"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The server does not answer scrapes.

      - alert: UdpstxNotOnXdp
        expr: udpstx_info{datapath="socket"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The server runs on sockets. Its log says why; run udpstx doctor.

      - alert: UdpstxHostLimitsResults
        expr: |
          sum without (limited_by) (rate(udpstx_results_total{limited_by="host"}[15m]))
            / sum without (limited_by) (rate(udpstx_results_total[15m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Over 5% of results measure a host, not the subscriber's line.

      - alert: UdpstxWorkerBusy
        expr: rate(udpstx_worker_cpu_seconds_total[5m]) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A worker is over 80% busy. With busy_poll on, drop this rule.

      - alert: UdpstxFull
        expr: rate(udpstx_refusals_total{reason=~"connections|bandwidth|no_port"}[10m]) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Tests are refused for lack of room.

      - alert: UdpstxClockOff
        expr: |
          sum without (reason) (rate(udpstx_refusals_total{reason="clock"}[10m]))
            > sum without (protocol, direction, outcome) (rate(udpstx_tests_total[10m]))
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Most clients disagree with this server's clock.

      - alert: UdpstxReloadFailed
        expr: udpstx_reload_failed == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The configuration on disk is invalid, so a restart would fail.

      - alert: UdpstxResultsLost
        expr: increase(udpstx_lost_results_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The result log cannot be written, and lines have been lost.

      - alert: UdpstxFailing
        expr: udpstx_failing == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No test can work. /health says why.

      - alert: UdpstxXdpDegraded
        expr: udpstx_xdp_degraded == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: XDP fails tests, or has moved to a safer mode. The log says why.

      - alert: UdpstxFlooded
        expr: sum without (reason) (rate(udpstx_dropped_datagrams_total{reason=~"overflow|throttled"}[5m])) > 100
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The control port sheds requests, and some may be honest.

      - alert: UdpstxLogStalled
        expr: increase(udpstx_lost_log_lines_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Nothing reads the log, and lines have been lost.

      - alert: UdpstxJournalsFull
        expr: increase(udpstx_stopped_for_memory_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Long tests were stopped at limits.max_journal_mib.
