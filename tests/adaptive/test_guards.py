"""Each guard of the bar has a problem that holds with it, and misses or slows without it."""

import re
from pathlib import Path

import pytest
from ablation import harm, with_and_without
from guards import GUARDS, switched_off

from dolfinx_goasc.adaptive import error_bar
from dolfinx_goasc.adaptive.statistics import on_grid

BY_TEST = [name for name, guard in GUARDS.items() if guard.is_shown_by_test]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in GUARDS if name not in BY_TEST])
def test_a_guard_is_needed(name):
    usual, without = with_and_without([name], GUARDS[name].witness)
    assert not usual.misses
    assert harm(usual, without)


@pytest.mark.parametrize("name", BY_TEST)
def test_a_test_that_is_named_as_a_witness_exists(name):
    """``benchmarks/ablation.py`` runs it without the guard."""
    file, test = GUARDS[name].witness.split("[")[0].split("::")
    assert re.search(rf"^def {test}\(", (Path(__file__).parents[1] / file).read_text("utf-8"), re.M)


def test_a_switch_reaches_every_importer_and_is_undone():
    usual = error_bar.error_bar
    with switched_off(["saturation", "safety on the history"]):
        assert on_grid.error_bar is error_bar.error_bar is not usual
        assert error_bar.SAFETY == 1
    assert on_grid.error_bar is error_bar.error_bar is usual
    assert error_bar.SAFETY > 1
