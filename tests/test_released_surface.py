"""A program written against a release keeps working. Additions are allowed, and nothing else.

``released/1/surface.json`` is what ``surface.py`` printed at that release. Never edit it.
"""

import json
from pathlib import Path

import pytest
from surface import surface

PINS = json.loads((Path(__file__).parent / "released/1/surface.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def today():
    return surface()


def still_callable(old, new):
    """Whether every call that suited the ``old`` parameters means the same with the ``new``."""

    def same(before, now):
        # A parameter may gain a default, and a keyword may come to be allowed by position.
        now = now if "=" in before else now.partition("=")[0]
        return before in (now, now.replace("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY"))

    in_order = [one for one in old if one.startswith("POSITIONAL")]
    added = [now for now in new if not any(same(before, now) for before in old)]
    return (
        all(map(same, in_order, new))
        and all(any(same(before, now) for now in new) for before in old)
        and all("=" in one or one.startswith("VAR_") for one in added)
    )


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        (["POSITIONAL_OR_KEYWORD a=0", "KEYWORD_ONLY c=2", "KEYWORD_ONLY b=1"], True),
        (["POSITIONAL_OR_KEYWORD a", "KEYWORD_ONLY b=2"], False),
        (["POSITIONAL_OR_KEYWORD a"], False),
        (["KEYWORD_ONLY a", "KEYWORD_ONLY b=1"], False),
        (["POSITIONAL_OR_KEYWORD c=0", "POSITIONAL_OR_KEYWORD a=0", "KEYWORD_ONLY b=1"], False),
        (["POSITIONAL_OR_KEYWORD a", "KEYWORD_ONLY b=1", "KEYWORD_ONLY c"], False),
    ],
)
def test_what_counts_as_a_break(new, allowed):
    assert still_callable(["POSITIONAL_OR_KEYWORD a", "KEYWORD_ONLY b=1"], new) == allowed


def test_signatures(today):
    now = today["signatures"]
    assert not PINS["signatures"].keys() - now.keys()
    pinned = PINS["signatures"].items()
    assert not {name: now[name] for name, old in pinned if not still_callable(old, now[name])}


def test_attributes_and_columns(today):
    now = today["attributes"]
    lost = {name: set(old) - set(now.get(name, ())) for name, old in PINS["attributes"].items()}
    assert not {name: missing for name, missing in lost.items() if missing}


def test_options(today):
    now = today["options"]
    assert not PINS["options"].keys() - now.keys()
    for name, old in PINS["options"].items():
        new = now[name]
        for field in ("default", "nargs", "repeatable"):
            assert new[field] == old[field], name
        assert new["required"] <= old["required"], name
        assert not new["choices"] or set(new["choices"]) >= set(old["choices"] or [None]), name
    commands = {name.split()[0] for name in PINS["options"]}
    added = [name for name in now.keys() - PINS["options"] if name.split()[0] in commands]
    assert not [name for name in added if now[name]["required"]]
