# The SMAC network (Taylor et al. 2006): 25,941 children with severe malaria at six African hospitals.
# Download RData/SMAC_data.RData from https://github.com/jwatowatson/MalariaPigmentPrognosis
# and tidy it with: python -m benchmarks.tidy downloads
# Nothing is planted. In Kenya the transfused children die more often than the rest, and in The Gambia less often.
name: smac_malaria

data:
  folder: ../downloads/smac_malaria
  table: table.parquet

target: y
site: site

mutable: [transfused, temp_method, gas_done, lactate_done]
learner: {name: auto}
