# The paper's first experiment, on three simulated hospitals shaped like its cohort. `make demo` writes the data.
name: paper_cohort
simulated: true

data:
  folder: ../data
  table: stays.csv
  stay: stay_id
  patient: patient_id
  admitted: admitted
  discharged: discharged
  events:
    file: measurements.csv

target: died
site: hospital

cohort:
  min_age: 16
  min_stay_hours: 24
  first_stay: true
  window_hours: 24

features:
  age:
  admit_type:
  metastatic_cancer:
  hematologic_malignancy:
  aids:
  lab_time:
  heart_rate: {saps: heart_rate}
  systolic_bp: {saps: systolic_bp}
  temperature: {saps: temperature}
  gcs: {saps: gcs}
  pao2_fio2: {saps: pao2_fio2, from: pao2, fio2: fio2}
  bun: {saps: bun}
  urine_output: {saps: urine_output, from: urine}
  sodium: {saps: sodium}
  potassium: {saps: potassium}
  bicarbonate: {saps: bicarbonate}
  bilirubin: {saps: bilirubin}
  wbc: {saps: wbc}

mutable: [admit_type, lab_time]
knowledge:
  # Death does not cause age or a chronic disease.
  cannot_cause: [[died, age], [died, metastatic_cancer], [died, hematologic_malignancy], [died, aids]]

search: {procedure: paper}
evaluation: {also: [conservative]}
