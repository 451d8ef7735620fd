"""A model as MLflow serves it.

Logged models import `ServedModel`, and those of format 3 `extend_scoring_server` and `answer`,
from the ispec that is in use. So those names and their modules stay.
"""
