# The gateway's site file needs a user `prometheus` with read access, and the target's name in http.host_names.
rule_files: [alerts.yml]

scrape_configs:
  - job_name: flowgw  # FlowgwDown looks for this name
    scrape_interval: 15s
    basic_auth:
      username: prometheus
      password_file: flowgw_password
    static_configs:
      - targets: ["flow.plant.example:8080"]
