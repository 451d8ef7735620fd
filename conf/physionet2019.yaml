# PhysioNet/Computing in Cardiology Challenge 2019 (Reyna et al.): 40,336 patients in two hospital systems.
# Download training_setA and training_setB from https://physionet.org/content/challenge-2019/
name: physionet2019

data:
  reader: physionet2019
  folder: ../downloads/physionet2019

target: SepsisLabel
site: hospital

# A record's length gives its label away, so: a fixed window, and patients still unlabelled at its end.
cohort:
  window_hours: 12
  min_stay_hours: 12
  outcome_hours: first_labelled_hour

features:
  age: {from: Age}
  heart_rate: {from: HR, summary: mean, range: [1, 350]}
  oxygen_saturation: {from: O2Sat, summary: mean, range: [20, 100]}
  temperature: {from: Temp, summary: max, range: [20, 46]}
  systolic_bp: {from: SBP, summary: mean, range: [1, 400]}
  mean_bp: {from: MAP, summary: mean, range: [1, 300]}
  respiratory_rate: {from: Resp, summary: mean, range: [1, 100]}
  bun: {from: BUN, summary: max, range: [0, 400]}
  creatinine: {from: Creatinine, summary: max, range: [0, 50]}
  glucose: {from: Glucose, summary: mean, range: [5, 2000]}
  wbc: {from: WBC, summary: max, range: [0, 1000]}
  platelets: {from: Platelets, summary: min, range: [0, 3000]}
  hemoglobin: {from: Hgb, summary: min, range: [1, 30]}
  bicarbonate_tests: {from: HCO3, summary: count}
  troponin_tests: {from: TroponinI, summary: count}
  lactate_tests: {from: Lactate, summary: count}
  ph_tests: {from: pH, summary: count}
  fio2_tests: {from: FiO2, summary: count}
  bilirubin_tests: {from: Bilirubin_total, summary: count}
  ptt_tests: {from: PTT, summary: count}
  fibrinogen_tests: {from: Fibrinogen, summary: count}
  magnesium_tests: {from: Magnesium, summary: count}
  calcium_tests: {from: Calcium, summary: count}
  glucose_tests: {from: Glucose, summary: count}
  wbc_tests: {from: WBC, summary: count}

# By a rule that uses no test metric: the two counts whose shifts have the biggest effect in `ispec discover`.
mutable: [bicarbonate_tests, calcium_tests]
# That ordering these tests causes none of the other variables is an assumption.
knowledge:
  causes_nothing: [bicarbonate_tests, calcium_tests]
