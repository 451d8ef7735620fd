# An early warning of sepsis, from the PhysioNet/Computing in Cardiology Challenge 2019 (Reyna et al.).
# Download training_setA and training_setB from https://physionet.org/content/challenge-2019/
name: physionet2019_early_warning

data:
  reader: physionet2019
  folder: ../downloads/physionet2019

target: {column: sepsis_onset, within_hours: 12}
site: hospital
cohort: {predict_every_hours: 3, window_hours: 12}

# The records of patients without sepsis end early, so the hours since admission would give the outcome away.
features:
  age: {from: Age}
  sex: {from: Gender}
  heart_rate: {from: HR, summary: last}
  highest_heart_rate: {from: HR, summary: max}
  heart_rate_trend: {from: HR, summary: trend}
  temperature: {from: Temp, summary: last, range: [25, 45]}
  highest_temperature: {from: Temp, summary: max, range: [25, 45]}
  breathing_rate: {from: Resp, summary: mean}
  saturation: {from: O2Sat, summary: mean}
  systolic_pressure: {from: SBP, summary: mean}
  mean_pressure: {from: MAP, summary: last}
  lowest_mean_pressure: {from: MAP, summary: min}
  white_cells: {from: WBC, summary: last}
  platelets: {from: Platelets, summary: last}
  haemoglobin: {from: Hgb, summary: last}
  urea: {from: BUN, summary: last}
  creatinine: {from: Creatinine, summary: last}
  glucose: {from: Glucose, summary: mean}
  lactate: {from: Lactate, summary: last}
  blood_gases: {from: pH, summary: count}

# How often a blood gas is drawn is a local habit.
mutable: [blood_gases]
protection: auto
learner: {name: auto}

baseline: SIRS
alerts: {per_day: 6, patients: 30}
snooze_hours: 12
subgroups: {age: [65]}
