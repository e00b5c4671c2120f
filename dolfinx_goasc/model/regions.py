"""Cells and facets of the first mesh, as masks that are indexed by cell.

A refined cell looks these up at its ancestor, so no tag is ever transferred between meshes.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from ..compatibility import cpp_object
from ..topology import anywhere, cell_entities, exterior_mask, owned_cells, shared_mask
from .splitting import Splitting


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
        self._known: dict[tuple[str, int, int], int] = {}

    def of_facets(self, facets: np.ndarray) -> int:
        """A new region, from a mask on the local facets."""
        sides = cell_entities(self.mesh, self.mesh.topology.dim - 1)
        flags = facets[sides[: owned_cells(self.mesh)]]
        self.masks.append(self._splitting.of_facets(flags) if self._splitting else flags)
        return len(self.masks) - 1

    def of_integral(self, integral: ufl.classes.Integral, form: list[Any]) -> int | None:
        """The region of one of a form's integrals; ``None`` if it is taken everywhere."""
        kind = integral.integral_type()
        tags = integral.subdomain_data()
        tag = integral.subdomain_id()
        if kind not in ("cell", "exterior_facet", "interior_facet"):
            raise ValueError(f"Integrals of type {kind!r} are not supported: use dx, ds or dS.")
        if tag in ("everywhere", "otherwise"):
            return None
        if tags is None:  # as in DOLFINx, one term's tags serve the whole form
            given = [p.subdomain_data() for p in form if p.integral_type() == kind]
            distinct = {id(other): other for other in given if other is not None}
            tags = distinct.popitem()[1] if len(distinct) == 1 else None
        if (key := (kind, id(tags), tag)) not in self._known:
            self._known[key] = self._tagged(kind, tags, tag)
        return self._known[key]

    def _tagged(self, kind: str, tags: object, tag: int) -> int:
        mesh = self.mesh
        dim = self.mesh.topology.dim - (kind != "cell")
        measure = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}[kind]
        if not (hasattr(tags, "find") and hasattr(tags, "dim") and hasattr(tags, "topology")):
            raise ValueError(
                f"{measure}({tag}) has no tags that can follow refinement. Make the measure as "
                f"ufl.Measure({measure!r}, mesh, subdomain_data=tags), with MeshTags."
            )
        if tags.dim != dim or cpp_object(tags.topology) is not cpp_object(mesh.topology):
            raise ValueError(
                f"{measure}({tag}) needs tags of dimension {dim} on the problem's own mesh; "
                "these have another dimension or belong to another mesh."
            )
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
