"""Training across hospitals that share no rows, in three exchanges of files.

1. Each site sends its `histograms`. The centre finds the faults between the sites.
2. Each sends its `moments` too. The centre makes `synthetic` patients from them, and trains on those as on any cohort.
3. Each scores the models that were trained without it. The centre recommends one, and writes the run.

`site.py` is a hospital's side, and `centre.py` the centre's.
"""
