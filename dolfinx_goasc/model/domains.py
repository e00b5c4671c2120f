"""The cells, facets or vertices of each integral as DOLFINx lists them, for a native model."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..topology import anywhere, exterior_mask, owned_cells, require_facets, shared_mask
from .regions import MEASURES, Regions, tags_of


class Domains(Regions):
    """Any integral that DOLFINx assembles has a region. Only those of cells have true masks.

    Attributes:
        entities: For the region of each integral, this rank's as ``fem.create_form`` takes them.
    """

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh, None)
        self.entities: dict[int | None, np.ndarray] = {}

    def of_integral(self, integral: ufl.classes.Integral, form: list[Any]) -> int:
        """The region of one of a form's integrals."""
        kind = integral.integral_type()
        tag = integral.subdomain_id()
        if kind not in MEASURES:
            raise ValueError(f"DOLFINx has no integrals of type {kind!r}.")
        tags = None if tag in ("everywhere", "otherwise") else tags_of(integral, form)
        if (key := (kind, id(tags), tag)) not in self._known:
            entities = self._listed(kind, tags, tag)
            mask = np.zeros((owned_cells(self.mesh), 1), dtype=bool)
            if kind == "cell":
                mask[entities[entities < len(mask)]] = True
            self._known[key] = len(self.masks)
            self.entities[len(self.masks)] = entities
            self.masks.append(mask)
        return self._known[key]

    def _listed(self, kind: str, tags: Any, tag: int | str) -> np.ndarray:
        name, codimension = MEASURES[kind]
        if isinstance(tags, list):  # the user has made the lists
            entities = np.array(dict(tags).get(tag, []), dtype=np.int32).ravel()
        elif tags is None and not isinstance(tag, str):
            raise ValueError(
                f"{name}({tag}) has no tags. Make the measure as ufl.Measure({name!r}, mesh, "
                "subdomain_data=tags)."
            )
        else:
            dim = 0 if codimension is None else self.mesh.topology.dim - codimension
            if tags is not None:
                self._require_own(tags, dim, f"{name}({tag})")
            entities = self._of_kind(kind, dim, None if tags is None else tags.find(tag))
        if not isinstance(tag, str) and not anywhere(self.mesh, len(entities) > 0):
            raise ValueError(f"{name}({tag}) is empty: nothing of its kind has the tag {tag}.")
        return entities

    def _of_kind(self, kind: str, dim: int, tagged: np.ndarray | None) -> np.ndarray:
        mesh = self.mesh
        topology = mesh.topology
        if 0 < dim < topology.dim:
            require_facets(mesh, MEASURES[kind][0])
        topology.create_entities(dim)
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        owned = np.arange(topology.index_map(dim).size_local)
        mask = shared_mask(mesh, dim, owned if tagged is None else tagged)
        if kind.endswith("facet"):
            mask &= exterior_mask(mesh) == (kind == "exterior_facet")
        has_ghosts = anywhere(mesh, topology.index_map(topology.dim).num_ghosts > 0)
        if kind == "interior_facet" and mesh.comm.size > 1 and not has_ghosts:
            raise ValueError("dS needs ghost cells: make the mesh with GhostMode.shared_facet.")
        chosen = np.flatnonzero(mask[owned]).astype(np.int32)
        integral_type = getattr(fem.IntegralType, kind)
        return np.array(fem.compute_integration_domains(integral_type, topology, chosen))
