"""Every check of data that parse but may be wrong. Training, scoring and serving share them."""
