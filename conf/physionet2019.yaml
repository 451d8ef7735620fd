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
  sex: {from: Gender}
  hours_in_hospital: {from: HospAdmTime}
features_from_events: true

learner: {name: auto}

# Bicarbonate is measured in nearly every stay at A and in next to none at B. So its whole family is mutable.
mutable: [HCO3]
# That measuring it changes nothing else in these twelve hours is an assumption.
knowledge:
  causes_nothing: [HCO3]
