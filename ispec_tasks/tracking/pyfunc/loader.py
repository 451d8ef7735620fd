"""What MLflow runs to load a model, in place of a pickle. Stored models hold a copy, so keep the name it imports.

An installed ispec serves the model. The code that was logged with it is only for where there is none, since it would
otherwise take the installed one's place for the rest of the process.
"""

import importlib.util
import sys
from pathlib import Path

import mlflow.models

if importlib.util.find_spec("ispec_tasks") is None:
    sys.path.append(str(Path(__file__).with_name("ispec.zip")))

from ispec_tasks.tracking.pyfunc.served_model import ServedModel

mlflow.models.set_model(ServedModel())
