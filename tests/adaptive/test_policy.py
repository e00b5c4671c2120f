"""What is refined next, as a table. The tolerance is 1, and the discretisation's share is 0.6."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_goasc.adaptive.policy import RuleError, SourceError, decide


def source(size, **flags):
    return SourceError(size=size, **flags)


def rule(size, **flags):
    return RuleError(size=size, share=0.6, lead=10, **flags)


TABLE = {  # the sources, the rule; then the targets of the sources and of the rule
    "the mesh leads": ({"mesh": source(5)}, rule(2), {"mesh": 0.6}, None),
    "the rule leads, and both go on": ({"mesh": source(2)}, rule(5), {"mesh": 0.6}, 0.4),
    "the mesh waits for a rule far behind": ({"mesh": source(2)}, rule(21), {}, 0.4),
    "the mesh has what the rule leaves": ({"mesh": source(5)}, rule(0.1), {"mesh": 0.9}, None),
    "the rule has what the mesh leaves": ({"mesh": source(0.2)}, rule(1), {}, 0.8),
    "a mesh within its share": ({"mesh": source(0.59)}, rule(0.5), {}, 0.41),
    "an untrusted mesh": ({"mesh": source(0.1, is_trusted=False)}, rule(0.1), {"mesh": 0.9}, None),
    "an untrusted rule": ({"mesh": source(5)}, rule(0.1, is_trusted=False), {"mesh": 0.9}, 0.4),
    "a mesh at its rounding": ({"mesh": source(5, noise=2)}, rule(0.1), {}, 0.4),
    "a mesh without room": ({"mesh": source(5, can_refine=False)}, rule(0.1), {}, 0.4),
    "cheap points take a thin share": ({"mesh": source(0.8)}, rule(1, affordable=0.85), {}, 0.2),
    "dear points wait": ({"mesh": source(2)}, rule(5, is_dear=True), {"mesh": 0.6}, None),
    "points that stall at the mesh's roughness": (
        {"mesh": source(0.5)},
        rule(0.7, sees_resolution=True),
        {"mesh": 0.25},
        0.5,
    ),
    "exact functionals": ({}, rule(3), {}, 1.0),
    "two large sources share alike": (
        {"mesh": source(4), "time": source(3)},
        rule(1),
        {"mesh": 0.3, "time": 0.3},
        None,
    ),
    "a small source leaves its share": (
        {"mesh": source(0.1), "time": source(3)},
        rule(1),
        {"time": 0.5},
        None,
    ),
    "two sources that fit together": (
        {"mesh": source(0.1), "time": source(0.45)},
        rule(1),
        {},
        0.45,
    ),
    "only the untrusted of three": (
        {"mesh": source(0.1), "time": source(0.1, is_trusted=False), "series": source(0.1)},
        rule(0.1),
        {"time": 0.4},
        None,
    ),
}


@pytest.mark.parametrize("name", TABLE)
def test_the_plan(name):
    sources, of_rule, refine, rule_target = TABLE[name]
    plan = decide(1.0, sources, of_rule)
    assert plan.refine == pytest.approx(refine)
    assert plan.rule_target == (None if rule_target is None else pytest.approx(rule_target))


SIZES = st.floats(1e-3, 1e3)


@settings(deadline=None, derandomize=True)
@given(st.lists(SIZES, max_size=4), SIZES)
def test_an_error_over_the_tolerance_always_has_a_target_below_it(sizes, of_rule):
    sources = {str(k): source(size) for k, size in enumerate(sizes)}
    plan = decide(1.0, sources, rule(of_rule))
    assert all(sources[name].size > target > 0 for name, target in plan.refine.items())
    if sum(sizes) + of_rule > 1 + 1e-9:
        assert plan.refine or of_rule > plan.rule_target
    if plan.refine:  # meeting the targets leaves the rule its share
        planned = sum(plan.refine.get(name, error.size) for name, error in sources.items())
        assert planned + min(of_rule, 0.4) <= 1 + 1e-9
