# Scrapes a fleet of udpstx servers. Give each point of presence an entry with its own label.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: udpstx
    static_configs:
      - targets: ["127.0.0.1:9469"]
        labels:
          pop: local
