"""The public interface explains itself. pytest runs the examples in its docstrings."""

import doctest
import importlib
import inspect
import pydoc
import re
import typing

import pytest

from torch_cmawm import Search, Trial, literals
from torch_cmawm.search.deciding.algorithms import ALGORITHMS
from torch_cmawm.search.records.messages import Assignment

PACKAGES = [
    "torch_cmawm",
    *(f"torch_cmawm.{name}" for name in ("lightning", "optuna", "shrinking")),
]
PUBLIC = [
    (package, name) for package in PACKAGES for name in importlib.import_module(package).__all__
]


@pytest.mark.parametrize(("package", "name"), PUBLIC)
def test_each_has_its_arguments_and_an_example(package, name):
    thing = getattr(importlib.import_module(package), name)
    text = thing.__doc__
    assert doctest.DocTestParser().get_examples(text)
    if name != "SearchExhausted":
        arguments = inspect.signature(
            thing.__init__ if inspect.isclass(thing) else thing
        ).parameters
        listed = re.split("Args:|Attributes:", text, maxsplit=1)[-1] if arguments else ""
        assert [n for n in arguments if not re.search(rf" {n}[:,]", listed)] in ([], ["self"])


@pytest.mark.parametrize(
    ("kind", "shown"),
    [
        (Trial, "directory log report should_prune within_limits"),
        (Search, "ask best estimate front run tell trials weights"),
    ],
)
def test_help_shows_what_users_call(kind, shown):
    members = re.findall(r"^ \|  ([a-z]\w*)(?:\(|$)", pydoc.plain(pydoc.render_doc(kind)), re.M)
    assert sorted(members) == shown.split()


def test_what_help_no_longer_shows_still_works():
    assert Trial(0, {}).begin(Assignment(0, {}, seed=7)).seed == 7


def test_the_literal_names_every_algorithm():
    assert set(typing.get_args(literals.Algorithm)) == set(ALGORITHMS)
