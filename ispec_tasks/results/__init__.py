"""What `discover`, `run`, `check`, `evaluate`, `adapt` and `pool` return. All have the shape of `Result`."""
