import pickle
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from ispec_tasks import InputError
from ispec_tasks.study import load_study

MINIMAL = "data: {table: t.csv}\ntarget: died\n"
BOMB = "a0: &a0 [x, x, x, x, x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9))


def load(folder, text, *overrides):
    (folder / "s.yaml").write_bytes(text.encode() if isinstance(text, str) else text)
    return load_study(folder / "s.yaml", overrides)


@pytest.mark.parametrize(
    "path", [path for path in files("ispec_conf").iterdir() if path.suffix == ".yaml"], ids=lambda p: p.stem
)
def test_the_shipped_studies_are_valid(path):
    assert load_study(path).name == path.stem


def test_paths_in_the_file_are_relative_to_it_and_overrides_to_here(tmp_path):
    assert load(tmp_path, "data: {table: t.csv, folder: ../d}\ntarget: died").data.folder == str(tmp_path.parent / "d")
    assert load(tmp_path, MINIMAL, "data.folder=d").data.folder == str(Path.cwd() / "d")


def test_overrides_reach_any_setting(tmp_path):
    text = MINIMAL + "features: [{age: {range: [0, 120]}}, bun]"
    study = load(tmp_path, text, "discovery.alpha=1e-3", "target.event=yes", "features=[age]", "mutable=[]")
    assert (study.discovery.alpha, study.target.event, study.mutable) == (0.001, ("yes",), ())
    assert {name: feature.range for name, feature in study.features.items()} == {"age": (0, 120)}


def test_a_file_set_lines_and_keywords_make_the_same_study(tmp_path):
    in_full = "data: {table: t.csv}\ntarget: {column: died, event: [1]}\nmutable: [dose]\ndiscovery: {alpha: 0.5}"
    expected = load(tmp_path, in_full)
    bare = load(tmp_path, MINIMAL + "mutable: []")
    assert load(tmp_path, MINIMAL, "target.event=1", "mutable=dose", "discovery.alpha=0.5") == expected
    assert load_study(bare, event=1, mutable={"dose"}, discovery={"alpha": np.float32(0.5)}) == expected


def test_setting_one_subgroup_keeps_the_others(tmp_path):
    assert load(tmp_path, MINIMAL + "subgroups: [sex]", "subgroups.age=[65]").subgroups == {"sex": (), "age": (65,)}


def test_attached_objects_follow_a_study_but_are_in_no_dump():
    plain = load_study(None, target="died")
    study = load_study(None, target="died", learner=Ridge(alpha=3)).changed(graph="a graph", frame="rows")
    assert study.model_dump() == plain.model_dump()
    copy = pickle.loads(pickle.dumps(load_study(study, seed=1).changed(frame=None, mutable=())))
    assert (copy.attached.estimator.alpha, copy.attached.graph, copy.attached.frame) == (3, "a graph", None)
    assert (copy.seed, copy.mutable, study.attached.frame) == (1, (), "rows")
    assert load_study(study, learner="linear").attached.estimator is None
    with pytest.raises(InputError, match="'graph' is not a setting"):
        load_study(plain, graph="pag.txt")


def test_labels_are_not_read_as_flags_or_numbers(tmp_path):
    assert load(tmp_path, MINIMAL + "mutable: [no, on, 007, 12:30]").mutable == ("no", "on", "007", "12:30")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_editors_encoding(tmp_path, encoding):
    assert load(tmp_path, (MINIMAL + "name:\xa0Zürich").encode(encoding)).name == "Zürich"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MINIMAL + "mutables: [a]", "s.yaml: 'mutables' is not a setting. Did you mean 'mutable'"),
        (MINIMAL + "discovery: {alhpa: 0.1}", "'discovery.alhpa' is not a setting. Did you mean 'alpha'"),
        (MINIMAL + "features: {age: {rang: [0, 1]}}", "Did you mean 'range'"),
        (MINIMAL + "evaluation: {repeats: many}", "'evaluation.repeats'.*not 'many'"),
        (MINIMAL + "features: {hr: {summary: max}}", "needs 'data.events'"),
        (MINIMAL + "features: [died]", "is the target"),
        (MINIMAL + "cohort: {first_stay: true}", "needs 'data.patient'"),
        (MINIMAL + "target: alive", "line 3: 'target' appears twice"),
        (MINIMAL + "format: 2", "'format'"),
        ("data: {table: t.csv}", "'target' is missing"),
        ("data: [unclosed", "not valid YAML"),
        ("", "must hold 'key: value' lines"),
        (BOMB, "expands past the limit"),
        ("a: &a [*a]", "expands past the limit"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_bad_study_is_refused_by_key(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_a_learner_may_be_named_bare(tmp_path):
    text = MINIMAL + "learner: logistic\n"
    assert load(tmp_path, text).learner == load(tmp_path, MINIMAL + "learner: {name: logistic}\n").learner
    changed = load(tmp_path, text, "learner.children=ratio").learner
    assert (changed.name, changed.children) == ("logistic", "ratio")
    assert load(tmp_path, MINIMAL, "learner=additive").learner.name == "additive"
