"""A program that follows an earlier release's user docs keeps working."""

import json
from pathlib import Path

import pytest

from tests.support.interface import describe_interface

STORED = Path(__file__).parent
CHANGED_DEFAULTS = {("method", "'fci'")}  # each has its upgrade step in the changelog
NO_SECTIONS = {"Columns", "ProtectionSettings"}  # these were recorded too, but no study file could hold them


@pytest.fixture(params=sorted(STORED.glob("*/interface.json")), ids=lambda path: path.parent.name)
def release(request):
    return json.loads(request.param.read_text())


def defaults_of(parameters):
    return {name: default for name, _, default in parameters}


def _required(defaults):
    return {name for name, default in defaults.items() if not default and name != "keys"}  # which is **keys


def still_binds(released, now):
    """The same places, and no parameter that a released call may leave out is required."""
    by_position = [own[0] for own in released if own[1]]
    defaults, before = defaults_of(now), defaults_of(released)
    return (
        [own[0] for own in now if own[1]][: len(by_position)] == by_position
        and before.keys() <= defaults.keys()
        and _required(defaults) <= _required(before)
    )


def test_every_released_call_still_binds(release):
    signatures = describe_interface()["signatures"]
    assert set(release["signatures"]) - set(signatures) == set()
    assert [name for name, own in release["signatures"].items() if not still_binds(own, signatures[name])] == []
    for name, released in release["signatures"].items():
        assert defaults_of(released).items() - defaults_of(signatures[name]).items() <= CHANGED_DEFAULTS, name


@pytest.mark.parametrize("part", ["commands", "settings"])
def test_every_released_flag_and_setting_remains(release, part):
    now = describe_interface()[part]
    released = {name: keys for name, keys in release[part].items() if name not in NO_SECTIONS}
    assert [(name, key) for name, keys in released.items() for key in keys if key not in now.get(name, ())] == []
