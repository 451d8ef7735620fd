# The eICU Collaborative Research Database demo (Pollard et al.): 2,520 stays in four regions of the US.
# Download it from https://physionet.org/content/eicu-crd-demo/
name: eicu_demo

data:
  folder: ../downloads/eicu_demo
  table: patient.csv.gz
  stay: patientunitstayid
  patient: uniquepid
  missing: -1
  join:
    - {file: hospital.csv.gz, key: hospitalid}
    - {file: "apache[Aa]ps[Vv]ar.csv.gz", key: patientunitstayid}
    - {file: "apache[Pp]atient[Rr]esult.csv.gz", key: patientunitstayid, where: {apacheversion: IVa}}

target: {column: hospitaldischargestatus, event: Expired}
site: region

features:
  - age
  - unittype
  - vent
  - eyes
  - motor
  - verbal
  - heartrate
  - meanbp
  - respiratoryrate
  - temperature
  - wbc
  - sodium
  - creatinine
  - bun
  - glucose

# What a hospital calls its units is a local habit. A name does nothing to the patient.
mutable: [unittype]
knowledge:
  causes_nothing: [unittype]

learner: {name: auto}

# APACHE IVa's own risk of death in hospital.
baseline: predictedhospitalmortality
alerts: 0.1
