"""Cells and facets of the first mesh, as masks that are indexed by cell.

A refined cell looks these up at its ancestor, so no tag is ever transferred between meshes.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from ..compatibility import cpp_object
from ..errors import NotRefinableError
from ..topology import anywhere, cell_entities, exterior_mask, owned_cells, shared_mask
from .splitting import Splitting

# The name and the codimension of each type of integral. A vertex has any.
MEASURES = {
    "cell": ("dx", 0),
    "exterior_facet": ("ds", 1),
    "interior_facet": ("dS", 1),
    "ridge": ("dr", 2),
    "vertex": ("dP", None),
}


def tags_of(integral: ufl.classes.Integral, form: list[Any]) -> Any:
    """Its subdomain data. As in DOLFINx, one term's tags serve the whole form."""
    if (tags := integral.subdomain_data()) is not None:
        return tags
    given = [p.subdomain_data() for p in form if p.integral_type() == integral.integral_type()]
    distinct = {id(other): other for other in given if other is not None}
    return distinct.popitem()[1] if len(distinct) == 1 else None


class Regions:
    """The parts of the first mesh that the problem names. All methods are collective.

    Args:
        mesh: The user's, which the tags and facets refer to.
        splitting: If there is one, the masks are for its simplices.

    Attributes:
        masks: For each region, (owned cells, 1) flags for cells, or (owned cells, facets per
            cell) flags for facets.
    """

    def __init__(self, mesh: Mesh, splitting: Splitting | None) -> None:
        self.mesh = mesh
        self._splitting = splitting
        self.masks: list[np.ndarray] = []
        self._known: dict[tuple[str, int, int | str], int] = {}

    def of_facets(self, facets: np.ndarray) -> int:
        """A new region, from a mask on the local facets."""
        sides = cell_entities(self.mesh, self.mesh.topology.dim - 1)
        flags = facets[sides[: owned_cells(self.mesh)]]
        self.masks.append(self._splitting.of_facets(flags) if self._splitting else flags)
        return len(self.masks) - 1

    def of_integral(self, integral: ufl.classes.Integral, form: list[Any]) -> int | None:
        """The region of one of a form's integrals; ``None`` if it is taken everywhere."""
        kind = integral.integral_type()
        tag = integral.subdomain_id()
        if kind not in ("cell", "exterior_facet", "interior_facet"):
            raise NotRefinableError(
                f"Integrals of type {kind!r} are not supported: use dx, ds or dS."
            )
        if tag in ("everywhere", "otherwise"):
            return None
        tags = tags_of(integral, form)
        if (key := (kind, id(tags), tag)) not in self._known:
            self._known[key] = self._tagged(kind, tags, tag)
        return self._known[key]

    def _tagged(self, kind: str, tags: object, tag: int) -> int:
        mesh = self.mesh
        dim = self.mesh.topology.dim - (kind != "cell")
        measure = MEASURES[kind][0]
        if not (hasattr(tags, "find") and hasattr(tags, "dim") and hasattr(tags, "topology")):
            raise (NotRefinableError if isinstance(tags, list) else ValueError)(
                f"{measure}({tag}) has no tags that can follow refinement. Make the measure as "
                f"ufl.Measure({measure!r}, mesh, subdomain_data=tags), with MeshTags."
            )
        self._require_own(tags, dim, f"{measure}({tag})")
        mask = shared_mask(mesh, dim, tags.find(tag))
        if kind != "cell":
            mask &= exterior_mask(mesh) == (kind == "exterior_facet")
        if not anywhere(mesh, mask):
            raise ValueError(
                f"{measure}({tag}) is empty: no {kind.replace('_', ' ')} has the tag {tag}."
            )
        if kind != "cell":
            return self.of_facets(mask)
        cells = self._splitting.parents if self._splitting else slice(owned_cells(mesh))
        self.masks.append(mask[cells, None])
        return len(self.masks) - 1

    def _require_own(self, tags: Any, dim: int, measure: str) -> None:
        if tags.dim != dim or cpp_object(tags.topology) is not cpp_object(self.mesh.topology):
            raise ValueError(
                f"{measure} needs tags of dimension {dim} on the problem's own mesh; these have "
                "another dimension or belong to another mesh."
            )
