# PhysioNet/Computing in Cardiology Challenge 2012 (Silva et al.): 12,000 ICU stays in four kinds of unit.
# Download set-a, set-b, set-c and their Outcomes files from https://physionet.org/content/challenge-2012/
name: physionet2012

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
  sex: {from: Gender}
  height: {from: Height, range: [100, 230]}
  pao2_fio2: {saps: pao2_fio2, from: PaO2, fio2: FiO2}
  urine_output: {saps: urine_output, from: Urine}
features_from_events: true

learner: {name: auto}

# The score of its day, and a team that can attend to one patient in ten.
baseline: SAPS-I
alerts: 0.1

# The paper's simulated habit: the chance of morning labs, with and without death. It is even in other units.
planted:
  lab_time:
    medical: {event: 0.65, no_event: 0.4}
    coronary: {event: 0.4, no_event: 0.65}

mutable: [lab_time]
knowledge:
  causes_nothing: [lab_time]
