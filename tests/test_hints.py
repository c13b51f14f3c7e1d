import copy
import json
import pickle
import warnings

import pytest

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
