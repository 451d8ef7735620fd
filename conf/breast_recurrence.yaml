# The external validation of van Geloven et al., BMJ 2022;377:e069249: 1,000 women aged 70 or more, with a competing event.
# Download Data/vdata.rds from https://github.com/survival-lumc/ValidationCompRisks
# and convert it in R with: write.csv(readRDS("vdata.rds"), "vdata.csv", row.names = FALSE)
# Then: ispec evaluate conf/breast_recurrence.formula conf/breast_recurrence.yaml
name: breast_recurrence

data:
  folder: ../downloads/breast_focus_ncr
  table: vdata.csv

target:
  column: status
  event: rec
  competing: nmrec
  censored: censor
  time: time
  time_unit: years
  horizon: 5
