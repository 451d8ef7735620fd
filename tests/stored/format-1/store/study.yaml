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
  repeats: 1
  max_folds: 0
name: 死亡率
