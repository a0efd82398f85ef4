apiVersion: 1
providers:
  - { name: ozgemm, type: file, options: { path: /etc/grafana/dashboards } }
