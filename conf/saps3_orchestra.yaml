# An external validation of SAPS 3, in 13,709 stays at ten Brazilian ICUs (ORCHESTRA, Intensive Care Med 2015;41:2149).
# Take data/icu.RData from the R package ems, https://cran.r-project.org/package=ems
# and tidy it with: python -m benchmarks.tidy downloads
# Then: ispec evaluate conf/saps3.formula conf/saps3_orchestra.yaml
name: saps3_orchestra

data:
  folder: ../downloads/orchestra_icu
  table: table.parquet

target: y
site: site

subgroups:
  admission_type:
  age: [65, 80]
