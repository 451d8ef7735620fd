"""The earlier name of a choice."""

from ispec_tasks.stability.choice import Choice

Selection = Choice
