"""Everything public has an example in its docstring, and the example does what it shows."""

import contextlib
import doctest
import inspect
import re
import shutil
import warnings

import pytest

import magistan
from tests.support import EXAMPLES

EXPORTED = {name: getattr(magistan, name) for name in magistan.__all__ if name[0] != "_"}
PUBLIC = EXPORTED | {
    f"{name}.{key}": member
    for name, each in EXPORTED.items()
    for owner in reversed(each.__mro__ if inspect.isclass(each) else ())
    if owner.__module__.startswith("magistan")
    for key in vars(owner)
    if key[0] != "_"
    for member in [getattr(each, key)]
}


def run_examples(owner, name, names):
    """Run a docstring's examples, which must get no `FitWarning`, and return the names that they leave."""
    test, failures = doctest.DocTestParser().get_doctest(owner.__doc__ or "", names, name, None, 0), []
    assert test.examples, f"{name} has no example"
    with warnings.catch_warnings(action="error", category=magistan.FitWarning):
        doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(
            test, out=failures.append, clear_globs=False
        )
    assert not failures, "".join(failures)
    return test.globs


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A folder to work in, and the names that the package's own docstring sets."""
    folder = tmp_path_factory.mktemp("docstrings")
    shutil.copytree(EXAMPLES, folder / "examples", ignore=shutil.ignore_patterns("paper"))
    with contextlib.chdir(folder):
        return folder, run_examples(magistan, "magistan", {})


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_does_what_it_shows(name, shared):
    folder, names = shared
    with contextlib.chdir(folder):
        run_examples(PUBLIC[name], name, names)
    if not inspect.isclass(PUBLIC[name]):
        assert re.search(rf">>> .*\.{name.split('.')[-1]}\b", PUBLIC[name].__doc__), "the example must use it"


def test_inherited_methods_and_properties_count_as_public():
    assert {"Fit.exposure", "Groups.greater", "Model.from_file", "load"} <= set(PUBLIC)


@pytest.mark.parametrize("docstring", [None, "No example.", ">>> 1 + 1\n3"])
def test_a_missing_or_wrong_example_fails(docstring):
    with pytest.raises(AssertionError):
        run_examples(type("Owner", (), {"__doc__": docstring}), "Owner", {})
