# One job for each consumer group, with a name that starts with "ctd": alerts.yml relies on both.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml, respond-alerts.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: ctd-demo
    static_configs:
      - targets: ["worker:9464"]

  # Found by name, so that they are not reported as down when their profiles are not in use.
  - job_name: ctd-routers
    dns_sd_configs:
      - names: [router-worker, respond]
        type: A
        port: 9464
