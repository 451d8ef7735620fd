# The light tunnel (Kühne, Schur and Peters): 60,000 measurements of a real device in six environments.
# Download the data set D-spur from https://github.com/LinusKuehne/prediction-intervention-games
# Test it in the five other environments with: ispec evaluate MODEL d_spur_test.csv.gz
name: light_tunnel

data:
  folder: ../downloads/light_tunnel
  table: d_spur_train.csv*

target: Y
site: E

# Y says whether the first sensor reads bright, so ir_1 and vis_1 are left out.
# The last four all but give Y away here. That is the habit, and no leak.
features:
  - red
  - green
  - blue
  - ir_2
  - vis_2
  - ir_3: {known_in_time: true}
  - vis_3: {known_in_time: true}
  - led_3_ir: {known_in_time: true}
  - pol_2: {known_in_time: true}

# Each environment sets these two knobs from Y in its own way. That they move ir_3 and vis_3 is left to be found.
mutable: [led_3_ir, pol_2]
