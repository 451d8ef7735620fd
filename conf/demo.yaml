# Three simulated hospitals that give a vasopressor to different patients. `make demo` writes the data.
# The drug raises mean_bp and lactate, so dropping its column leaves the habit in the model. ispec is not told that.
name: demo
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
  vasopressor:
  mean_bp:
  lactate:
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

mutable: [vasopressor]
knowledge:
  # Nothing that happens during the stay causes age or a chronic disease.
  tiers:
    - [age, metastatic_cancer, hematologic_malignancy, aids]
    - [admit_type, vasopressor, mean_bp, lactate, heart_rate, systolic_bp, temperature, gcs, pao2_fio2, bun,
       urine_output, sodium, potassium, bicarbonate, bilirubin, wbc, died]
