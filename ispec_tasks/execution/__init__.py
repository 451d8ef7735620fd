"""How a study is run: its steps, their cache, the workers, and what is said on the way. No science is here."""
