"""The model as MLflow serves it. Logged models import it by this name."""

from pathlib import Path
from typing import Any

import pandas as pd
from mlflow.pyfunc.model import PythonModel

from ispec_tasks.storage.model_folder import read_model
from ispec_tasks.tracking.pyfunc.scoring_hooks import extend_scoring_server
from ispec_tasks.tracking.pyfunc.serving import answer


class ServedModel(PythonModel):
    def load_context(self, context: Any) -> None:
        self._model = read_model(Path(context.artifacts["model"]))
        extend_scoring_server()

    def predict(self, context: Any, model_input: pd.DataFrame, params: dict[str, Any] | None = None) -> Any:
        return answer(self._model, model_input)
