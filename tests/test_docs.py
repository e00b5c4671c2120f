"""The manual's code runs and prints what it shows, and each public name has a working example."""

import doctest
import importlib
import inspect
import re
import subprocess
import tomllib

import manual
import matplotlib.pyplot as plt
import pytest
from manual import PAGES, ROOT, blocks
from small_problems import import_gmsh

import dolfinx_goasc as goasc
from dolfinx_goasc import sparse_grid

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
REFERENCE = ROOT / "docs" / "reference.md"
SECONDS = re.compile(r"[\d.]+(?= s$| +(grid|qmc)$)", re.MULTILINE)
INTERVAL = re.compile(r"\(?(-?[\d.]+) \+- ([\d.]+)(?:\)(e[-+]\d+))?")
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")


def label(page):
    return str(page.relative_to(ROOT))


def intervals(text):
    return [(float(a + power), float(b + power)) for a, b, power in INTERVAL.findall(text)]


def is_close(shown, printed):
    """Counts and errors may differ twofold, as another build marks other cells. Values may not."""
    a, b = (float(word.replace(",", "")) for word in (shown, printed))
    if "e" in shown or "." not in shown:
        return a * b >= 0 and abs(a) <= 2 * abs(b) and abs(b) <= 2 * abs(a)
    last_digit = 10.0 ** -len(shown.split(".")[1])
    return abs(a - b) <= max(2e-3 * abs(a), 1.01 * last_digit)


def agrees(shown, printed):
    """Whether the words are the same, and the numbers but for the seconds are close."""
    texts = [SECONDS.sub("", text) for text in (shown, printed)]
    rests = [INTERVAL.sub("±", text) for text in texts]
    if NUMBER.sub("#", rests[0]).split() != NUMBER.sub("#", rests[1]).split():
        return False
    for (a, bar_a), (b, bar_b) in zip(*map(intervals, texts), strict=True):
        if abs(a - b) > max(bar_a, bar_b) or not 0.5 <= bar_a / bar_b <= 2:
            return False
    return all(map(is_close, *map(NUMBER.findall, rests)))


@pytest.mark.parametrize(
    ("old", "new", "accepted"),
    [
        ("0.4 s", "31.5 s", True),
        ("1,200", "900", True),
        ("1.07 +-", "1.09 +-", True),
        ("1.07 +-", "1.13 +-", False),
        ("0.04)", "0.09)", False),
        ("e-04", "e-05", False),
        ("(converged)", "(NOT converged)", False),
        ("95.17", "95.47", False),
        ("1,200", "3,000", False),
    ],
)
def test_the_comparison_of_outputs_can_fail(old, new, accepted):
    shown = "risk = (1.07 +- 0.04)e-04 (converged)\nabove 95.17, 1,200 mesh dofs, 0.4 s\n"
    assert old in shown
    assert agrees(shown, shown.replace(old, new)) == accepted


def runnable():
    for page in PAGES:
        if blocks(page, "python") or blocks(page, "console"):
            marks = [pytest.mark.slow] if blocks(page, "console") else []
            yield pytest.param(page, id=label(page), marks=marks)


@pytest.mark.filterwarnings("error:The run did not converge", "error::UserWarning")
@pytest.mark.parametrize("page", list(runnable()))
def test_a_page_prints_and_draws_what_it_shows(page, tmp_path):
    if page.stem in ("cookies", "cylinder"):
        import_gmsh()
    outputs, names = manual.run(page, tmp_path)
    plt.close("all")
    for output in outputs:
        assert agrees(output.shown, output.printed), f"Run `make pictures`:\n{output.printed}"
    assert manual.pictures(page) <= {path.name for path in tmp_path.rglob("*.png")}
    assert all(value.converged for value in names.values() if isinstance(value, goasc.Result))


def test_no_block_or_picture_escapes_the_tests():
    """tests/model/test_user_scripts.py runs the diff."""
    for page in PAGES:
        languages = {match[1] for match in manual.BLOCK.finditer(page.read_text("utf-8"))}
        extra = {"your-model.md": {"diff"}, "reference.md": {"{eval-rst}"}}.get(page.name, set())
        assert languages <= {"python", "text", "console", "sh"} | extra, page
        assert "text" not in languages or "python" in languages, page
    shown = set().union(*map(manual.pictures, PAGES))
    assert shown == {path.name for path in manual.IMAGES.iterdir()}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")], ids=label)
def test_shell_commands_name_what_exists(page):
    """They install or run this very suite, so they are only read."""
    script = "".join(blocks(page, "sh"))
    subprocess.run(["bash", "-n"], input=script.encode(), check=True)
    script = re.sub("#.*", "", script)
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    for words in re.findall(r"^make (.*)", script, re.MULTILINE):
        assert set(words.split()) <= set(targets)
    for extras in re.findall(r'"\.\[(.*)\]"', script):
        assert set(extras.split(",")) <= set(PROJECT["optional-dependencies"])
    for path in re.findall(r"\S*(?:/\S+|\.yml)", script):
        assert (ROOT / path).exists()


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_each_demo_has_a_page():
    demos = {path.stem for path in (ROOT / "demos").glob("*.py")} - {"common"}
    assert demos == {path.stem for path in (ROOT / "docs" / "gallery").iterdir()} - {"index"}


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def documented():
    """The functions and classes in the reference, each with the members that it lists."""
    directive = r"^\.\. (\w+):: ([\w.]+).*(?:\n +:members: (.*))?"
    for kind, name, members in re.findall(directive, REFERENCE.read_text("utf-8"), re.MULTILINE):
        members = re.findall(r"\w+", members)
        if kind == "currentmodule":
            current = name
        elif kind == "automodule":
            yield from ((getattr(importlib.import_module(name), each), []) for each in members)
        else:
            module, _, name = name.rpartition(".")
            yield getattr(importlib.import_module(module or current), name), members


DOCUMENTED = dict(documented())


def test_the_reference_has_every_public_name():
    modules = goasc, goasc.plot, sparse_grid
    public = [getattr(module, name) for module in modules for name in module.__all__]
    assert [each for each in public if each not in DOCUMENTED] == [goasc.plot]


def test_some_example_uses_each_listed_member():
    examples = "".join(re.findall(">>>.*", "".join(each.__doc__ for each in DOCUMENTED)))
    members = {member for members in DOCUMENTED.values() for member in members} - {"__call__"}
    assert [member for member in members if not re.search(rf"\.{member}\b", examples)] == []


@pytest.fixture(scope="module")
def reference_names(tmp_path_factory):
    return manual.run(REFERENCE, tmp_path_factory.mktemp("reference"))[1]


@pytest.mark.filterwarnings("error:The run did not converge", "error::UserWarning")
@pytest.mark.parametrize("public", DOCUMENTED, ids=lambda public: public.__name__)
def test_the_example_in_a_docstring(public, reference_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(public)
    test = doctest.DocTestParser().get_doctest(text, reference_names, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test)
    plt.close("all")
    assert attempted and not failed
