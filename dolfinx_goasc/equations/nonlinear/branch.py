"""One branch of a nonlinear problem's solutions, followed over samples and meshes."""

import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...bases.cellwise import shape_functions
from ...clock import Clock
from ...elements.rules import simplex_rule
from ...elements.space import Space
from ...meshes.level import Data
from ...meshes.simplices import volumes
from ...parallel import total

PURPOSE = (
    "Newton's method to find a first solution. Allow more time, or start from a better guess or a "
    "coarser mesh."
)
JUMP = (
    "Newton's method reached a solution from the first guess in u only by a jump, across a "
    "singular Jacobian or a pole. Check that it is the one you mean, or start closer to that one."
)


@dataclass(eq=False)
class Branch:
    """What a run knows of it.

    Attributes:
        centre: The point at which the user's guess chooses the branch; by default the medians.
        seed: The last mesh's solution there, projected onto each cell of the first mesh.
        is_near_guess: Whether no pole or fold shows between the guess and the first solution.
        has_jumped: Whether a solution was taken that no continuation from the guess reached.
        samples, steps: This group's count of nonlinear solves, and of their Jacobians.
    """

    centre: Array | None = None
    seed: Data | None = None
    is_near_guess: bool = False
    has_jumped: bool = False
    samples: int = 0
    steps: int = 0

    def search(self, clock: Clock) -> AbstractContextManager[None]:
        """The context of a nonlinear solve, which the clock shows until there is a result."""
        return clock.search(self._progress, PURPOSE)

    def _progress(self) -> str:
        if not self.steps:
            return "Preparing the first solve"
        return f"Seeking the first solution: Newton step {self.steps}"

    def note_jump(self) -> None:
        """Warn of one, once."""
        if not self.has_jumped:
            self.has_jumped = True
            warnings.warn(JUMP, UserWarning, stacklevel=1)

    def learn(self, space: Space, u: Array) -> None:
        """Make a field the seed. Collective over its mesh's ranks."""
        level = space.level
        element = space.element.basix_element
        rule = simplex_rule(level.dim, 2 * space.degree)
        cells = np.arange(level.owned)
        nodal = np.stack([space.nodal(u, cells, c) for c in range(space.components)], axis=2)
        table = shape_functions(element, rule.positions)[0]
        corners = level.corners[cells]
        tests = shape_functions(element, level.in_ancestor(cells, rule.positions @ corners))[0]
        shares = volumes(corners) / volumes(level.first_corners)[level.slot[cells]]
        count = level.model.mesh.topology.index_map(level.dim).size_global
        moments = np.zeros((count, element.dim, space.components))
        weighted = (shares[:, None] * rule.weights)[:, :, None] * (table @ nodal)
        np.add.at(moments, level.ancestors[cells], tests.mT @ weighted)
        values = np.linalg.inv(table.T * rule.weights @ table) @ total(space.comm, moments)
        nodes = np.arange(count * element.dim).reshape(count, -1)
        self.seed = Data(element, nodes, values.reshape(nodes.size, -1))
