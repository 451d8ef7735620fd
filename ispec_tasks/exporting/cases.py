"""Made-up rows with the model's predictions, against which a hospital can test its copy of the SQL.

Each value is drawn on its own, from the few quantiles and shares that the model stores. So no row is a patient's.
"""

import numpy as np
import pandas as pd

from ispec_tasks.data.quality import SHARES, rounded
from ispec_tasks.exporting.cells import column_of, conversion_at, feature_in_a_table, free_name, sites_named
from ispec_tasks.model import Model

EXPECTED = "expected_prediction"
_N_COMPLETE, _N_SPARSE, _SHARE_MISSING = 100, 20, 0.3
_NEW_SITE, _UNSEEN = "a new site", "an unseen level"


def make_cases(model: Model, *, with_site: bool) -> pd.DataFrame:
    """Complete rows, each input missing or unusable in turn, each level and site, and rows that lack several inputs."""
    rng = np.random.default_rng(0)
    names, variables = model.input_names, model.preprocessor.variables
    cases: list[tuple[str, str, dict[str, object]]] = [("complete", _NEW_SITE, {})] * _N_COMPLETE
    for name in names:
        cases.append((f"no {name}", _NEW_SITE, {name: None}))
        if variables[name].levels:
            cases += [(f"each level of {name}", _NEW_SITE, {name: level}) for level in variables[name].levels]
            spaced = [level for level in variables[name].levels if " " in level]
            cases += [(f"other spaces in {name}", _NEW_SITE, {name: _respaced(level)}) for level in spaced]
            cases.append((f"unseen level of {name}", _NEW_SITE, {name: _UNSEEN}))
        elif name in model.references and np.isfinite(highest := model.references[name].limits[1]):
            cases.append((f"impossible {name}", _NEW_SITE, {name: 2 * abs(highest) + 1}))
    cases += [("at a training site", site, {}) for site in sites_named(model) if with_site]
    for _ in range(_N_SPARSE):
        lacking = [name for name in names if rng.random() < _SHARE_MISSING]
        cases.append(("several missing", _NEW_SITE, dict.fromkeys(lacking)))

    columns: dict[str | None, list[object]] = {
        free_name(model, "test_case"): [f"{n}: {case[0]}" for n, case in enumerate(cases, start=1)]
    }
    if with_site:
        columns[model.site_column] = [site for _, site, _ in cases]
    for name in sorted(names, key=lambda name: feature_in_a_table(model, name).part == 2):
        drawn = zip(cases, _draw(model, name, len(cases), rng), strict=True)
        cells = [_as_written(model, name, changes.get(name, value), site) for (_, site, changes), value in drawn]
        if feature_in_a_table(model, name).part == 2 and (firsts := columns.get(column_of(model, name))):
            cells = [f"{first}/{cell}" if first and cell else None for first, cell in zip(firsts, cells, strict=True)]
        columns[column_of(model, name)] = cells
    table = pd.DataFrame(columns)
    return table.assign(**{free_name(model, EXPECTED): model.predict(model.read(table).frame)})


def _respaced(level: str) -> str:
    """A model keeps its labels with single spaces, whatever the training table had."""
    return level.replace(" ", " " * 5 if level.isascii() else "\N{IDEOGRAPHIC SPACE}")


def _draw(model: Model, name: str, n_rows: int, rng: np.random.Generator) -> list[object]:
    variable, profile = model.preprocessor.variables[name], model.record.profiles.get(name)
    if profile and profile.levels and (profile.is_category or profile.has_no_other_levels):
        shares = np.array(list(profile.levels.values()))
        labels = rng.choice(list(profile.levels), n_rows, p=shares / shares.sum()).tolist()
        return labels if profile.is_category else list(map(float, labels))
    if variable.n_classes:
        return list(rng.choice(variable.levels or variable.class_values, n_rows).tolist())
    if profile and profile.quantiles:
        values = np.interp(rng.random(n_rows), SHARES, profile.quantiles)
    else:
        values = variable.centre + variable.scale * rng.uniform(-1, 1, n_rows)
    return [rounded(value, 4) for value in values]


def _as_written(model: Model, name: str, value: object, site: str) -> object:
    """In the unit and the coding that the model expects of that site's table."""
    feature = feature_in_a_table(model, name)
    if isinstance(value, float) and (feature.times or feature.recorded_in):
        intercept, slope = conversion_at(name, feature, site)
        value = rounded((value - intercept) / slope, 6)
    codes = {new: old for old, new in (feature.recode | feature.recode_at.get(site, {})).items() if old}
    label = f"{value:g}" if isinstance(value, float) else value
    return codes[label] if isinstance(label, str) and label in codes else value
