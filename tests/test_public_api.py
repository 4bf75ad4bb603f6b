"""Whatever is public is permanent, so each change to it must show in a diff."""

import difflib
import importlib
import inspect

import pytest

from tests.support.api_outline import MODULES, SAMPLE, describe, is_ours, outline


def exported(module_name):
    module = importlib.import_module(module_name)
    return {name: getattr(module, name) for name in module.__all__}


def test_names_and_signatures_are_those_of_the_sample():
    pinned, actual = SAMPLE.read_text().splitlines(), outline().splitlines()
    if changes := list(difflib.unified_diff(pinned, actual, SAMPLE.name, "the package", lineterm="")):
        advice = "If that is meant, run: python -m tests.support.api_outline"
        pytest.fail("\n".join(["The public API has changed.", *changes, advice]), pytrace=False)


@pytest.mark.parametrize("module_name", MODULES)
def test_the_outline_misses_no_attribute_of_a_class(module_name):
    for name, kind in exported(module_name).items():
        if inspect.isclass(kind):
            words = " ".join(describe(name, kind)).translate(str.maketrans("(:.", "   ")).split()
            own = {each for owner in filter(is_ours, kind.__mro__) for each in vars(owner) if each[0] != "_"}
            assert own <= set(words), name


def test_the_root_holds_no_name_that_it_does_not_export():
    root = importlib.import_module(MODULES[0])
    held = {name for name, thing in vars(root).items() if name[0] != "_" and not inspect.ismodule(thing)}
    assert held == set(root.__all__)
