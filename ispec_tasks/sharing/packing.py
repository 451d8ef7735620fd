"""A model's folder inside a request. Only plain numbers can travel, so a site runs no code of the centre's."""

import base64
import json
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

from ispec_tasks.common import InputError
from ispec_tasks.model import Model
from ispec_tasks.storage.model_folder import read_model, write_model

_JSON, _ARRAYS = re.compile(r"model\.json|factor-\d+\.json"), "projection.npz"


def pack(model: Model) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as scratch:
        write_model(model, folder := Path(scratch, "model"))
        files = {path.name: path.read_text("utf-8") for path in sorted(folder.iterdir()) if _JSON.fullmatch(path.name)}
        files["model.json"] = json.dumps(json.loads(files["model.json"]), separators=(",", ":"))
        if (folder / _ARRAYS).exists():
            files[_ARRAYS] = base64.b64encode((folder / _ARRAYS).read_bytes()).decode()
        return files


def unpack(files: Mapping[str, str]) -> Model:
    refusal = "The request holds a model that a site does not score. Ask the centre for a new one."
    if not all(_JSON.fullmatch(name) or name == _ARRAYS for name in files):
        raise InputError(refusal)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            for name, text in files.items():
                Path(scratch, name).write_bytes(base64.b64decode(text) if name == _ARRAYS else text.encode())
            return read_model(Path(scratch))
        except (InputError, ValueError):
            raise InputError(refusal) from None
