stages:
  run:
    desc: I-SPEC on the simulated extracts that `make demo` writes to data/
    cmd: PATH=".venv/bin:$PATH" ispec run conf/demo.yaml --out outputs/pipeline
    deps: [data, flows, ispec_tasks]
    params:
      - conf/demo.yaml:
    # MLflow keeps every version of these, so DVC's cache and remote hold only the data.
    outs:
      - outputs/pipeline/model: {cache: false}
      - outputs/pipeline/report.html: {cache: false}
      - outputs/pipeline/metrics.csv: {cache: false}
    metrics:
      - outputs/pipeline/headline.json: {cache: false}
