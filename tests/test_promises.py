"""What release 0.1 promised still holds: its pickles, its calls and the code in its manual.

Its files are those of format 1, which test_files.py loads and resumes.
"""

import json
import pickle

import numpy as np
import pytest
import scipy
from data import make_release_0_1 as release
from numpy.lib import NumpyVersion
from small_problems import blocks

import dolfinx_goasc as goasc


def recorded(name):
    return json.loads((release.FOLDER / f"{name}.json").read_text("utf-8"))


def unpickled(name):
    return pickle.loads((release.FOLDER / f"{name}.pickle").read_bytes())


PICKLES, SIGNATURES = recorded("pickles"), recorded("signatures")
MANUAL = {page: list(map("".join, code)) for page, code in recorded("manual").items()}


@pytest.mark.parametrize("name", PICKLES["surrogates"])
def test_a_pickled_surrogate_gives_its_values(name):
    # That of a loaded result holds tables, and the others hold SciPy's own objects too.
    if name != "loaded" and NumpyVersion(scipy.__version__) < PICKLES["scipy"]:
        pytest.skip("SciPy need not read the pickles of its later versions")
    found = release.statistics(unpickled(f"surrogate_{name}"))
    for quantity, expected in PICKLES["surrogates"][name].items():
        np.testing.assert_allclose(found[quantity], expected, rtol=1e-12, err_msg=quantity)


@pytest.mark.parametrize("name", PICKLES["others"])
def test_a_pickled_object_keeps_its_attributes(name):
    expected = PICKLES["others"][name]
    assert release.attributes(unpickled(name), expected) == expected


def accepts_all_calls(now, released):
    """Whether parameters, as "name: KIND = default", differ by new optional ones alone."""

    def positional(parameters):
        return [parameter for parameter in parameters if "POSITIONAL" in parameter]

    return (
        set(released) <= set(now)
        and positional(now)[: len(positional(released))] == positional(released)
        and all(" = " in new or ": VAR_" in new for new in set(now) - set(released))
    )


@pytest.mark.parametrize(
    ("changed", "accepted"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a, b=1, new=0, *, newer=0, c=2: None, True),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
        (lambda a, b=1, *, c=3: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda renamed, b=1, *, c=2: None, False),
        (lambda a, b=1: None, False),
    ],
)
def test_only_a_new_optional_parameter_is_no_break(changed, accepted):
    released = release.parameters(lambda a, b=1, *, c=2: None)
    assert accepts_all_calls(release.parameters(changed), released) == accepted


def test_the_released_names_take_the_released_calls():
    owners = release.owners()
    for path, released in SIGNATURES.items():
        owner, name = path.split(".")
        assert hasattr(owners[owner], name), path
        assert owner != "goasc" or name in goasc.__all__, path
        if released is not None:
            now = release.parameters(getattr(owners[owner], name))
            assert accepts_all_calls(now, released), path


def is_run_by_test_docs(page):
    """Whether today's page still begins with the released code."""
    try:
        today = blocks("../README.md" if page == "README.md" else page, "python")
    except FileNotFoundError:  # a page that has gone, or a script that was shown as a diff
        return False
    return today[: len(MANUAL[page])] == MANUAL[page]


@pytest.mark.filterwarnings("error:The run did not converge")
@pytest.mark.parametrize("page", [page for page in MANUAL if not is_run_by_test_docs(page)])
def test_the_code_of_the_released_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in MANUAL[page]:
        exec(compile(block, page, "exec"), names)
    assert all(value.converged for value in names.values() if isinstance(value, goasc.Result))
