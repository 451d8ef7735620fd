"""From hospital extracts to one row a stay: reading, validation, cohort rules, features and imputation."""
