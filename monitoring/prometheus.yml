# The alerts and the dashboard rely on these job names.
rule_files: [alerts.yml]
scrape_configs:
  - job_name: granta-fsd
    static_configs: [{ targets: ["127.0.0.1:9564"] }]
  - job_name: granta-gcd
    static_configs: [{ targets: ["127.0.0.1:9565"] }]
