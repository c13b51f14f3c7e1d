import ast
import copy
import json
import pickle
import re
import warnings
from pathlib import Path

import pytest
import released

import qiray
from qiray import AccuracyWarning, InputError, UnknownKeyError
from qiray._hints import advice, hint, joined
from qiray.cli._wording import for_shell

MESSAGE = "Pass " + hint("missing", "mean") + ", or " + advice("call stop()", shell="run `qiray stop`") + "."
IN_PYTHON, IN_A_SHELL = 'Pass missing="mean", or call stop().', "Pass --missing mean, or run `qiray stop`."


@pytest.mark.parametrize(
    ("mention", "python", "shell"),
    [
        (hint("row"), "row=", "--row-field"),
        (hint("header", True), "header=True", "--header"),
        (hint("value", False), "value=False", "--no-value"),
        (hint("max_passes", 0), "max_passes=0", "--max-passes 0"),
        (hint("read_only", True), "read_only=True", "read_only=True"),
        (hint("eps", 1e-8), "eps=1e-08", "--eps 1e-08"),
        (hint("ignore", ["a b", 2]), "ignore=['a b', 2]", "--ignore 'a b' --ignore 2"),
        (hint("target", "$(rm x)", "'$(r...'"), "target='$(r...'", "--target '$(rm x)'"),
        (hint("target", 'say "a"'), "target='say \"a\"'", "--target 'say \"a\"'"),
        (joined(" and ", map(hint, ["row", "col"])), "row= and col=", "--row-field and --col-field"),
    ],
)
def test_each_side_gets_its_own_spelling(mention, python, shell):
    assert (mention, for_shell(mention)) == (python, shell)


@pytest.mark.parametrize("kind", [InputError, UnknownKeyError])
def test_hints_survive_wrapping_notes_and_pickling(kind):
    error = kind("In a.csv: " + str(kind(MESSAGE)).removesuffix(".") + "!")
    error.add_note(MESSAGE)
    error = pickle.loads(pickle.dumps(error))
    assert str(error) == f"In a.csv: {IN_PYTHON[:-1]}!"
    assert for_shell(str(error)) == f"In a.csv: {IN_A_SHELL[:-1]}!"
    assert for_shell(error.__notes__[0]) == IN_A_SHELL


def test_hints_survive_warnings_and_copies():
    with pytest.warns(AccuracyWarning) as caught:
        warnings.warn(MESSAGE, AccuracyWarning, stacklevel=1)
    assert for_shell(str(caught[0].message)) == for_shell(copy.deepcopy(MESSAGE)) == IN_A_SHELL
    assert json.loads(json.dumps(MESSAGE)) == IN_PYTHON


def unhinted(node, arguments):
    """Each place where text mentions one of `arguments` by itself, or an f-string flattens a hint."""
    called = isinstance(node, ast.Call) and getattr(node.func, "id", None)
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    if is_docstring or called in ("hint", "advice") or getattr(node, "name", None) == "__repr__":
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        mentioned = re.findall(r"(?:^|(?<=[ (]))(\w+)=(?!=)", node.value)
        yield from (f"{node.lineno}: {name}=" for name in mentioned if name in arguments)
    if isinstance(node, ast.FormattedValue) and re.search(r"\b(hint|advice)\(", ast.unparse(node.value)):
        yield f"{node.lineno}: a hint in an f-string"
    for child in ast.iter_child_nodes(node):
        yield from unhinted(child, arguments)


def test_every_mention_of_an_argument_in_the_source_is_a_hint():
    signatures = (released.signature_of(thing) or () for _, thing in released.public_names())
    arguments = {name for signature in signatures for name, _, _ in signature}
    arguments |= qiray.typing.FileOptions.__optional_keys__
    assert len(list(unhinted(ast.parse("""f'Pass missing={0}, {hint("row")} or colour='"""), arguments))) == 2
    root = Path(qiray.__file__).parent
    found = [
        f"{path.relative_to(root)}:{place}"
        for path in sorted(root.rglob("*.py"))
        for place in unhinted(ast.parse(path.read_text()), arguments)
    ]
    assert not found, "\n".join(found)
