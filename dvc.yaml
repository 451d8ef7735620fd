stages:
  run:
    desc: I-SPEC on the simulated extracts that `make demo` writes to data/
    cmd: PATH=".venv/bin:$PATH" ispec run conf/demo.yaml --out outputs/pipeline
    deps: [data, flows, ispec_tasks, requirements.lock]
    params:
      - conf/demo.yaml:
    # MLflow keeps every version of these, so DVC's cache and remote hold only the data.
    # Without `persist`, DVC would delete them before a run that may fail.
    outs:
      - outputs/pipeline/model: {cache: false, persist: true}
      - outputs/pipeline/report.html: {cache: false, persist: true}
      - outputs/pipeline/metrics.csv: {cache: false, persist: true}
    metrics:
      - outputs/pipeline/headline.json: {cache: false, persist: true}
