# PhysioNet/Computing in Cardiology Challenge 2012 (Silva et al.): 12,000 ICU stays in four kinds of unit.
# Download set-a, set-b, set-c and their Outcomes files from https://physionet.org/content/challenge-2012/
# This is the paper's first experiment on these patients: its features, its planted habit and logistic regression.
name: physionet2012_paper

data:
  reader: physionet2012
  folder: ../downloads/physionet2012

target: In-hospital_death
site:
  column: ICUType
  names: {1: coronary, 2: cardiac surgery, 3: medical, 4: surgical}

cohort:
  window_hours: 24

features:
  age: {from: Age}
  heart_rate: {saps: heart_rate, from: HR}
  systolic_bp: {saps: systolic_bp, from: [SysABP, NISysABP]}
  temperature: {saps: temperature, from: Temp}
  gcs: {saps: gcs, from: GCS}
  pao2_fio2: {saps: pao2_fio2, from: PaO2, fio2: FiO2}
  bun: {saps: bun, from: BUN}
  urine_output: {saps: urine_output, from: Urine}
  sodium: {saps: sodium, from: Na}
  potassium: {saps: potassium, from: K}
  bicarbonate: {saps: bicarbonate, from: HCO3}
  bilirubin: {saps: bilirubin, from: Bilirubin}
  wbc: {saps: wbc, from: WBC}

# The paper's simulated habit: the chance of morning labs, with and without death. It is even in other units.
planted:
  lab_time:
    medical: {event: 0.65, no_event: 0.4}
    coronary: {event: 0.4, no_event: 0.65}

mutable: [lab_time]
knowledge:
  causes_nothing: [lab_time]
evaluation: {also: [conservative]}
