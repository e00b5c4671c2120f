"""The package's floor plan: imports run one way, and the controller sees only protocols."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dolfinx_goasc"
# Each may import from those before it.
ORDER = """
    arrays sparse_grid copies errors marking stochastic environment compatibility clock parallel
    topology bases expressions model structure fields meshes elements interfaces assembly linalg
    spatial estimation results caveats equations adaptive published released_names api certification
""".split()


def name_of(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    return ".".join(parts[:-1] if parts[-1] == "__init__" else parts)


FILES = {name_of(path): path for path in PACKAGE.rglob("*.py") if name_of(path)}


def imported_by(path):
    """The package's modules that a file imports, in functions and for type checkers too."""
    folders = path.relative_to(PACKAGE).parts[:-1]
    modules = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*folders[: len(folders) - node.level + 1], *filter(None, [node.module])]
            for alias in node.names:
                submodule = ".".join([*base, alias.name])
                modules.add(submodule if submodule in FILES else ".".join(base))
    return modules


IMPORTS = {name: imported_by(path) for name, path in FILES.items()}


def folder(module):
    return module.split(".")[0]


def imported_from(importer):
    return {target for name in IMPORTS if folder(name) == importer for target in IMPORTS[name]}


def test_no_modules_import_each_other_in_a_circle():
    assert "adaptive.policy" in IMPORTS["adaptive.default_method"]
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(FILES)


def test_folders_import_one_way():
    pairs = {(folder(name), folder(target)) for name in IMPORTS for target in IMPORTS[name]}
    assert [(a, b) for a, b in pairs if ORDER.index(b) > ORDER.index(a)] == []


def test_the_controller_knows_equations_by_their_protocols_alone():
    general = "adaptive arrays clock errors parallel results sparse_grid stochastic".split()
    others = {target for target in imported_from("adaptive") if folder(target) not in general}
    assert others == {"equations.protocols"}


def test_linear_algebra_knows_no_model():
    assert {folder(target) for target in imported_from("linalg")}.isdisjoint(
        ["model", "expressions", "structure"]
    )
    texts = [path.read_text("utf-8") for name, path in FILES.items() if folder(name) == "linalg"]
    assert texts and not any(re.search(r"\.model\b", text) for text in texts)


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_a_kind_of_equation_is_known_only_where_it_is_chosen(kind):
    prefix = f"equations.{kind}"
    users = {n for n in IMPORTS if any(t.startswith(prefix + ".") for t in IMPORTS[n])}
    outside = {folder(name) for name in users if not name.startswith(prefix)}
    assert outside == ({"api", "published", "certification"} if kind == "linear" else {"api"})


def test_the_map_of_the_code_has_every_folder():
    text = (PACKAGE.parent / "docs/contributing/code-map.md").read_text("utf-8")
    assert [name for name in ORDER if not re.search(rf"`{name}(/|\.py)`", text)] == []
