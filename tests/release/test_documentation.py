"""Every public name is documented and typed, and its examples run."""

import dataclasses
import doctest
import inspect
import re
import typing
from pathlib import Path

import numpy as np
import pytest
from released import public_names

import qiray

PUBLIC = {name: thing for name, thing in public_names() if callable(thing) or isinstance(thing, property)}
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if ">>>" in (inspect.getdoc(thing) or "")]
MAIN = "Store Store.set Store.ingest ridge low_rank recommender evaluate"


def sections_of(thing):
    """The names that each section of a Google-style docstring lists."""
    _, *rest = re.split(r"^([A-Z][A-Za-z ]+):$", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    return {
        title: re.findall(r"^    \*{0,2}(\w+)(?: \(.*?\))?:", text, re.MULTILINE)
        for title, text in zip(rest[::2], rest[1::2], strict=True)
    }


def is_untyped(annotation):
    if isinstance(annotation, str):
        return "Any" in re.split(r"\s*\|\s*", annotation)
    is_union = typing.get_origin(annotation) in (typing.Union, type(int | str))
    return bool(
        {typing.Any, inspect.Parameter.empty} & set(annotation.__args__ if is_union else [annotation])
    )


def faults_of(thing):
    if not (thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)):
        yield "no docstring"
    sections = sections_of(thing)
    if dataclasses.is_dataclass(thing):
        fields = {field.name for field in dataclasses.fields(thing) if not field.name.startswith("_")}
        yield from (f"Attributes lacks {name}" for name in fields - set(sections.get("Attributes", ())))
    elif inspect.isroutine(thing) or "Args" in sections:  # other classes are made by qiray alone
        yield from faults_of_a_call(thing, sections)


def faults_of_a_call(thing, sections):
    signature = inspect.signature(thing)
    parameters = {name: p for name, p in signature.parameters.items() if name != "self"}
    yield from (f"Args lacks {name}" for name in parameters.keys() - sections.get("Args", ()))
    yield from (f"Args has a stray {name}" for name in sections.get("Args", ()) - parameters.keys())
    yield from (f"{name} is Any" for name, p in parameters.items() if is_untyped(p.annotation))
    if inspect.isroutine(thing):
        if signature.return_annotation not in (None, "None") and not {"Returns", "Yields"} & sections.keys():
            yield "no Returns"
        if parameters and "Raises" not in sections:
            yield "no Raises"


def test_each_kind_of_fault_is_noticed():
    def careless(a: int, b: typing.Any | None) -> int:
        """Args:
        c: Gone.
        """

    assert set(faults_of(careless)) == {"Args lacks a", "Args lacks b", "b is Any", "no Returns", "no Raises"}


def test_public_names_are_documented_and_typed():
    faults = [f"{name}: {fault}" for name, thing in PUBLIC.items() for fault in faults_of(thing)]
    assert not faults, "\n".join(faults)


def test_the_main_calls_have_examples():
    assert not {f"qiray.{name}" for name in MAIN.split()} - set(WITH_EXAMPLES)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"qiray": qiray, "np": np, "Path": Path}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, name, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
