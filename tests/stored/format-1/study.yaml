data:
  table: clinic.csv
  patient: patient
target: died
site: hospital
mutable:
- lab_time
knowledge:
  causes_nothing:
  - lab_time
evaluation:
  repeats: 4
name: clinic
simulated: true
format: 1
features:
- age
- lactate:
    range:
    - 0
    - 30
- admission
- lab_time
