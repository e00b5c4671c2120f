"""What each release promised still holds: its pickles, its calls and the code in its manual.

Their files are those of formats 1 and 6, which other tests load and resume.
"""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy
from data import make_release_0_1 as release
from numpy.lib import NumpyVersion

import dolfinx_goasc as goasc

RELEASES = [release.FOLDER, release.FOLDER.with_name("release_709b207")]


def recorded(name, folder=release.FOLDER):
    return json.loads((folder / f"{name}.json").read_text("utf-8"))


def unpickled(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def pickles(kind):
    return [
        pytest.param(folder, name, id=f"{folder.name} {name}")
        for folder in RELEASES
        for name in recorded("pickles", folder)[kind]
    ]


def manuals():
    """The code blocks of each page, once if both releases have the same."""
    pages = {}
    for folder in RELEASES:
        for page, code in recorded("manual", folder).items():
            pages.setdefault(tuple(map("".join, code)), f"{folder.name} {page}")
    return [pytest.param(blocks, id=name) for blocks, name in pages.items()]


@pytest.mark.parametrize(("folder", "name"), pickles("surrogates"))
def test_a_pickled_surrogate_gives_its_values(folder, name):
    record = recorded("pickles", folder)
    # That of a loaded result holds tables, and the others hold SciPy's own objects too.
    if not name.startswith("loaded") and NumpyVersion(scipy.__version__) < record["scipy"]:
        pytest.skip("SciPy need not read the pickles of its later versions")
    found = release.statistics(unpickled(folder, f"surrogate_{name}"))
    for quantity, expected in record["surrogates"][name].items():
        np.testing.assert_allclose(found[quantity], expected, rtol=1e-12, err_msg=quantity)


@pytest.mark.parametrize(("folder", "name"), pickles("others"))
def test_a_pickled_object_keeps_its_attributes(folder, name):
    expected = recorded("pickles", folder)["others"][name]
    assert release.attributes(unpickled(folder, name), expected) == expected


@pytest.mark.slow
def test_a_pickle_of_a_moved_module_loads_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).join)"
    content = (RELEASES[1] / "method.pickle").read_bytes()
    done = subprocess.run([sys.executable, "-c", code], input=content, capture_output=True)
    assert done.stdout.split() == [b"union"], done.stderr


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


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_the_released_names_take_the_released_calls(folder):
    owners = release.owners()
    for path, released in recorded("signatures", folder).items():
        owner, name = path.split(".")
        assert hasattr(owners[owner], name), path
        assert owner != "goasc" or name in goasc.__all__, path
        if released is not None:
            now = release.parameters(getattr(owners[owner], name))
            assert accepts_all_calls(now, released), path


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The run did not converge")
@pytest.mark.parametrize("blocks", manuals())
def test_the_code_of_a_released_manual_runs(blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks:
        exec(block, names)
    assert all(value.converged for value in names.values() if isinstance(value, goasc.Result))
