"""What the paper assumes of the problem and of its meshes."""

from ..assembly.quadrature import Accuracy
from ..elements.space import Space
from ..equations.finite_elements.meshes import GivenMesh
from ..model.model import Model
from ..stochastic.statistic import MEAN

FINE_RULE_CELLS = 5_000  # on more, a rule of degree 4 errs far less than elements of degree 1


def require_theory(model: Model) -> None:
    """Raise ``ValueError`` for a problem or a goal that the paper does not cover."""
    advice = "Use the default method (method=None)."
    if (feature := model.beyond_the_paper) is not None:
        raise ValueError(f"The theory of BPRS does not cover {feature}. {advice}")
    if len(model.goals) > 1:
        raise ValueError(f"BPRS adapts to one goal, and there are {len(model.goals)}. {advice}")
    if (statistic := model.goal.statistic).kind != MEAN:
        raise ValueError(f"The theory of BPRS is for a mean, not a {statistic.kind}. {advice}")
    if correlated := model.parameters.correlated:
        raise ValueError(
            f"BPRS needs independent variables, and {correlated} are correlated. {advice}"
        )
    if model.degree != 1:
        raise ValueError(
            f"BPRS is defined for degree 1, and this space has degree {model.degree}. The "
            "default method (method=None) takes any degree."
        )
    for name, law in zip(model.parameters.names, model.parameters.laws, strict=True):
        if law.discrete:
            raise ValueError(
                f"BPRS needs continuous laws, and that of {name} is discrete. {advice}"
            )
        if not law.bounded:
            raise ValueError(
                f"BPRS needs bounded laws, and that of {name} is unbounded. Truncate it, or "
                "use the default method (method=None)."
            )


class PlainMeshes(GivenMesh):
    """The paper's meshes are only refined: nothing is surveyed, and no interface is fitted."""

    def accuracy(self, space: Space) -> Accuracy:
        """No estimate sees quadrature error, so a coarse mesh gets a fine rule."""
        return Accuracy(margin=8 if space.level.cell_count < FINE_RULE_CELLS else 2)
