# Nightly retraining for teams with Prefect workers. docs/operations.md has the commands.
name: ispec

deployments:
  - name: nightly
    entrypoint: ispec_flows.retrain.retrain
    parameters:
      study: conf/demo.yaml
      out: outputs/demo-retrained
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    work_pool:
      name: ispec
