"""The manual's code runs, its links lead somewhere, and what it says of the code is so."""

import ast
import re
from pathlib import Path

import pytest

import dolfinx_goasc as goasc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = """
    sparse_grid copies errors marking stochastic environment compatibility parallel topology
    bases expressions model fields meshes elements interfaces assembly spatial results caveats
    adaptive certification
"""


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("error:The run did not converge")
@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)
    assert all(value.converged for value in names.values() if isinstance(value, goasc.Result))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in goasc.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_imports_run_one_way():
    package, order, edges = ROOT / "dolfinx_goasc", LAYERS.split(), set()
    for file in package.rglob("*.py"):
        parts = file.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and parts[0] in order:
                targets = [node.module] if node.module else [alias.name for alias in node.names]
                edges |= {(parts[0], target.split(".")[0]) for target in targets}
    assert ("adaptive", "spatial") in edges
    assert [(a, b) for a, b in edges if order.index(b) > order.index(a)] == []
