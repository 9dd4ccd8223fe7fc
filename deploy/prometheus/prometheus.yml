global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: spaam
    # Compose's DNS has one address for each instance, so `--scale service=2` needs no change here.
    dns_sd_configs:
      - names: [service]
        type: A
        port: 9464
        refresh_interval: 10s
      - names: [alerts]
        type: A
        port: 9465
        refresh_interval: 10s
      - names: [archive]
        type: A
        port: 9466
        refresh_interval: 10s
