# The International Stroke Trial (Sandercock, Niewada, Członkowska): 19,435 patients in 36 countries.
# Download the CSV file from https://doi.org/10.7488/ds/104
# Each year's patients are scored by a model of those whose 180 days had passed before it began.
name: stroke_trial_by_year

data:
  folder: ../downloads/ist
  table: IST*.csv*

target: {column: DIED, time: TD, horizon: 180}
site: COUNTRY
time:
  column: RDATE
  period: year
  # The file spells its months in Polish, as in "lis-95".
  months: [sty, lut, mar, kwi, maj, cze, lip, sie, wrz, pa, lis, gru]

# Only what was known at randomisation. The later columns are follow-up.
features:
  - AGE
  - SEX
  - RDELAY
  - RCONSC
  - RSLEEP
  - RATRIAL
  - RCT
  - RVISINF
  - RHEP24
  - RASP3
  - RSBP
  - RDEF1
  - RDEF2
  - RDEF3
  - RDEF4
  - RDEF5
  - RDEF6
  - RDEF7
  - RDEF8
  - STYPE
  - HOURLOCAL: {missing: 99}
  - DAYLOCAL: {type: category}
  - RXASP
  - RXHEP

# Whether a CT scan came first, and the hour of randomisation, are local habits.
mutable: [RCT, HOURLOCAL]
knowledge:
  # An infarct can be visible only if there was a scan. The hour changes nothing about the patient.
  affects: {RCT: [RVISINF], HOURLOCAL: []}

learner: {name: auto}
