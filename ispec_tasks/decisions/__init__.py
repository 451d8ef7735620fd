"""What the figures allow: which model to deploy, and whether a new one may replace the champion."""
