"""A program written against a release keeps working."""

import json

import pytest
import released

import qiray

POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"
# qiray makes these itself, from private parts.
MADE_INSIDE = {"qiray.BufferedWriter", "qiray.LowRankModel", "qiray.Recommender", "qiray.RidgeFit"}


@pytest.fixture(params=released.RECORDS, ids=lambda folder: folder.name)
def promised(request):
    return lambda name: json.loads((request.param / f"{name}.json").read_text())


def breaks(old, new):
    """How a call that fits the signature `old` can fail with `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind in POSITIONAL and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default not in (None, now[name][2]):
            yield f"{name} has another default"
    before = {name for name, _, _ in old}
    for name, (_, kind, default) in now.items():
        if name not in before and default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    "changed",
    [lambda a: 0, lambda b=1, a=0: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0],
)
def test_a_break_is_noticed(changed):
    old = released.signature_of(lambda a, b=1: 0)
    assert list(breaks(old, released.signature_of(changed)))
    assert not list(breaks(old, released.signature_of(lambda a=0, b=1, c=2, **more: 0)))


def test_names_arguments_and_defaults(promised):
    now, then = dict(released.public_names()), promised("python")
    assert not then.keys() - now.keys()
    found = {
        name: list(breaks(old, released.signature_of(now[name])))
        for name, old in then.items()
        if old is not None and name not in MADE_INSIDE
    }
    assert {name: faults for name, faults in found.items() if faults} == {}


def test_errors_keep_their_bases():
    assert issubclass(qiray.InputError, ValueError)
    assert issubclass(qiray.UnknownKeyError, KeyError)
    assert issubclass(qiray.EmptyStoreError, qiray.InputError)
    assert issubclass(qiray.StoreLockedError, qiray.StorageError)


def test_commands_and_flags(promised):
    commands = released.commands()
    for name, then in promised("commands").items():
        assert commands[name]["arguments"] == then["arguments"], name
        for flag, old in then["flags"].items():
            new = commands[name]["flags"][flag]
            assert (new["shape"], new["default"]) == (old["shape"], old["default"]), (name, flag)
            assert not new["choices"] or set(old["choices"]) <= set(new["choices"]), (name, flag)


def test_json_members(promised, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    now = released.json_members()
    lost = {command: set(then) - set(now[command]) for command, then in promised("json").items()}
    assert {command: members for command, members in lost.items() if members} == {}
