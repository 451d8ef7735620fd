# Nightly retraining for teams with Prefect workers. docs/operations.md has the three commands.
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
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW
    work_pool:
      name: ispec
