"""A model's goals, as the controller sees them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ...model.forms import outer
from ...model.model import Model
from ...stochastic.integrand import Branches
from ...stochastic.outline import Outline
from ...stochastic.statistic import MEAN, STD, VARIANCE
from ...structure.branches import branches_of
from ...structure.limit_states import limit_state_of
from ...structure.outline import outline_of
from ...structure.rates import Rates
from ..protocols import Goal, Question


def question_of(model: Model, views: Sequence[Model]) -> Question:
    """What a model asks, given its view for each goal. Collective over the mesh's ranks."""
    outline = outline_of(model)
    branches = branches_of(model)
    goals = []
    for name, view in zip(model.goals, views, strict=True):
        if view is model:
            goals.append(_goal(name, view, outline, branches))
            continue
        # All goals watch the same events, so that they draw the same points.
        of_goal = replace(outline_of(view), watched=outline.watched, hidden=outline.hidden)
        goals.append(_goal(name, view, of_goal, branches_of(view)))
    return Question(goals=goals, outline=outline, branches=branches, rates=Rates(model))


def _goal(name: str | None, model: Model, outline: Outline, branches: Branches) -> Goal:
    goal = model.goal
    kind = goal.statistic.kind
    return Goal(
        name=name,
        statistic=goal.statistic,
        outer=partial(outer, goal.outer),
        slopes=goal.slopes_at,
        used=goal.used,
        outline=outline,
        branches=branches,
        limit_state=None if kind in (MEAN, VARIANCE, STD) else limit_state_of(model),
        is_rough=model.is_rough,
        has_rough_functionals=model.is_rough and model.for_goal(goal.linear([])).is_rough,
    )
