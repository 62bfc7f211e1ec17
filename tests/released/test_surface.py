"""Programs and scripts written against a release keep working."""

import json
from pathlib import Path

import pytest

from tests.released import surface

#: Broken on purpose, each with its step in docs/changelog.md. These arguments keep their names and
#: places, but have another default or none.
NEW_DEFAULTS = {
    "solve": {"method"},
    "Fit.predict": {"by"},
    "Fit.recommend": {"by", "exclude"},
    "io.read_matrix": {"absent"},
    "io.read_frames": {"colour"},
    "baselines.nsa": {"noise"},
    "metrics.psnr": {"peak"},
}
DROPPED_FLAGS = {"factorize --fill"}


@pytest.fixture(params=sorted(Path(__file__).parent.glob("surface-*.json")), ids=lambda p: p.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


@pytest.fixture(scope="module")
def names():
    return surface.names()


def required(argument):
    return " ".join([*argument.split()[:2], "required"])


def pinned(name, arguments):
    free = NEW_DEFAULTS.get(name, ())
    return [" ".join(a.split()[:2]) if a.split()[0] in free else a for a in arguments]


def test_every_name_is_still_there(names, released):
    assert sorted(released["names"].keys() - names.keys()) == []


def test_every_argument_keeps_its_place_and_default(names, released):
    for name, old in released["names"].items():
        old, new = pinned(name, old), pinned(name, names[name])
        positional = [argument for argument in old if " POSITIONAL" in argument]
        # An argument that was required may have gained a default.
        new = [next((a for a in old if a == required(b)), b) for b in new]
        assert new[: len(positional)] == positional, name
        assert set(old) <= set(new), name
        assert [a for a in new if a not in old and a.endswith(" required")] == [], name


def test_every_flag_keeps_its_values_and_choices(released):
    flags = surface.flags()
    for flag, (count, *choices) in released["flags"].items():
        if flag in DROPPED_FLAGS:
            assert flag not in flags
            continue
        assert flags[flag][0] == count, flag
        assert not flags[flag][1:] or set(choices) <= set(flags[flag][1:]), flag
