global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: ozgemm
    static_configs:
      - targets: ["ozgemm:9464"]
