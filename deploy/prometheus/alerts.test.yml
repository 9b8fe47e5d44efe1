# For `promtool test rules`: each alert is quiet on a healthy series, and fires once that goes wrong.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="udpstx"}', values: '1x20 0x30'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxDown, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxDown
        exp_alerts:
          - exp_labels: {severity: critical, job: udpstx}
            exp_annotations: {summary: "The server does not answer scrapes."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_info{datapath="socket"}', values: '_x20 1x30'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxNotOnXdp, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxNotOnXdp
        exp_alerts:
          - exp_labels: {severity: warning, datapath: socket}
            exp_annotations: {summary: "The server runs on sockets. Its log says why; run udpstx doctor."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_results_total{limited_by="host"}', values: '0+1x20 20+20x30'}
      - {series: 'udpstx_results_total{limited_by="path"}', values: '0+100x51'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxHostLimitsResults, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxHostLimitsResults
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Over 5% of results measure a host, not the subscriber's line."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_worker_cpu_seconds_total{worker="0"}', values: '0+30x20 600+55x30'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxWorkerBusy, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxWorkerBusy
        exp_alerts:
          - exp_labels: {severity: warning, worker: "0"}
            exp_annotations: {summary: "A worker is over 80% busy. With busy_poll on, drop this rule."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_refusals_total{reason="bandwidth"}', values: '0x20 0+5x30'}
      - {series: 'udpstx_refusals_total{reason="version"}', values: '0+5x51'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxFull, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxFull
        exp_alerts:
          - exp_labels: {severity: warning, reason: bandwidth}
            exp_annotations: {summary: "Tests are refused for lack of room."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_refusals_total{reason="clock"}', values: '0+1x20 20+50x30'}
      - {series: 'udpstx_tests_total{outcome="completed"}', values: '0+10x51'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxClockOff, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxClockOff
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Most clients disagree with this server's clock."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_reload_failed', values: '0x20 1x30'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxReloadFailed, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The configuration on disk is invalid, so a restart would fail."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_lost_results_total', values: '0x40 3x10'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxResultsLost, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxResultsLost
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The result log cannot be written, and lines have been lost."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_failing', values: '0x20 1x30'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxFailing, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxFailing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No test can work. /health says why."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_xdp_degraded', values: '0x20 1x30'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxXdpDegraded, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxXdpDegraded
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "XDP fails tests, or has moved to a safer mode. The log says why."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_dropped_datagrams_total{reason="overflow"}', values: '0x20 0+60000x30'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxFlooded, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxFlooded
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The control port sheds requests, and some may be honest."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_lost_log_lines_total', values: '0x40 3x10'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxLogStalled, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxLogStalled
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Nothing reads the log, and lines have been lost."}

  - interval: 1m
    input_series:
      - {series: 'udpstx_stopped_for_memory_total', values: '0x40 3x10'}
    alert_rule_test:
      - {eval_time: 20m, alertname: UdpstxJournalsFull, exp_alerts: []}
      - eval_time: 50m
        alertname: UdpstxJournalsFull
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Long tests were stopped at limits.max_journal_mib."}
