# UCI Heart Disease (Janosi, Steinbrunn, Pfisterer, Detrano): 920 patients at four hospitals.
# Download the four processed.*.data files from https://doi.org/10.24432/C52P4X
name: heart_disease

data:
  folder: ../downloads/heart_disease
  site_tables:
    Cleveland: processed.cleveland.data
    Hungary: processed.hungarian.data
    Switzerland: processed.switzerland.data
    Long Beach: processed.va.data
  header: [age, sex, cp, trestbps, chol, fbs, restecg, thalach, exang, oldpeak, slope, ca, thal, num]

target: {column: num, above: 0}
site: hospital

features:
  age:
  sex:
  cp: {type: category}
  trestbps: {missing: 0}
  chol: {missing: 0}
  fbs:
  restecg: {type: category}
  thalach:
  exang:
  oldpeak:

# How the resting ECG is read is a local habit, and a reading causes nothing.
mutable: [restecg]
knowledge:
  causes_nothing: [restecg]

learner: {name: auto}
