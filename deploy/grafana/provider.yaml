apiVersion: 1
providers:
  - name: spaam
    type: file
    options:
      path: /etc/grafana/dashboards
