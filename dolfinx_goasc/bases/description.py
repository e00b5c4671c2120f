"""An element as JSON data, and back."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from ufl.pullback import SymmetricPullback

from .parts import Map

Family = basix.ElementFamily


def described(element: Any) -> dict[str, Any]:
    """All that makes a UFL element, but for its cell."""
    if element.is_mixed:
        return {"parts": list(map(described, element.sub_elements))}
    shape = [int(n) for n in element.reference_value_shape]
    description: dict[str, Any] = {"shape": shape}
    if isinstance(element.pullback, SymmetricPullback):
        description["symmetry"] = True
    if element.is_quadrature:
        points, weights = element.custom_quadrature()
        rule = {"points": points.tolist(), "weights": weights.tolist()}
        return description | rule | {"degree": element.degree}
    basix_element = element.basix_element
    description |= {
        "degree": basix_element.degree,
        "variant": basix_element.lagrange_variant.name,
        "family": basix_element.family.name,
        "discontinuous": basix_element.discontinuous,
    }
    if basix_element.dpc_variant != basix.DPCVariant.unset:
        description["dpc_variant"] = basix_element.dpc_variant.name
    if basix_element.family != Family.custom:
        return description
    arrays = {"x": basix_element.x, "M": basix_element.M}
    return description | {
        "value_shape": list(basix_element.value_shape),
        "wcoeffs": basix_element.wcoeffs.tolist(),
        "map": basix_element.map_type.name,
        "sobolev_space": basix_element.sobolev_space.name,
        "subdegree": basix_element.embedded_subdegree,
        **{
            name: [[[a.shape, a.ravel().tolist()] for a in row] for row in rows]
            for name, rows in arrays.items()
        },
    }


def highest_degree(given: dict[str, Any]) -> int:
    """That of a described element's parts."""
    return max(map(highest_degree, given["parts"])) if "parts" in given else int(given["degree"])


def from_description(given: dict[str, Any], cell: basix.CellType) -> Any:
    """The element. Before version 6 of the files, each was continuous Lagrange."""
    if "parts" in given:
        return basix.ufl.mixed_element([from_description(part, cell) for part in given["parts"]])
    shape = tuple(given["shape"])
    symmetry = given.get("symmetry")
    if "weights" in given:
        rule = {name: np.array(given[name]) for name in ("points", "weights")}
        return basix.ufl.quadrature_element(cell, shape, symmetry=symmetry, **rule)
    family = Family[given.get("family", "P")]
    broken = given.get("discontinuous", False)
    variant = basix.LagrangeVariant[given["variant"]]
    if family != Family.custom:
        dpc_variant = basix.DPCVariant[given.get("dpc_variant", "unset")]
        element = basix.ufl.element(family, cell, given["degree"], variant, dpc_variant, broken)
    else:
        x, matrices = (
            [[np.reshape(np.array(values, float), size) for size, values in row] for row in rows]
            for rows in (given["x"], given["M"])
        )
        kind = Map[given["map"]], basix.SobolevSpace[given["sobolev_space"]], broken
        span = given["value_shape"], np.array(given["wcoeffs"])
        degrees = given["subdegree"], given["degree"]
        element = basix.ufl.custom_element(cell, *span, x, matrices, 0, *kind, *degrees)
    is_blocked = shape != tuple(element.reference_value_shape)
    return basix.ufl.blocked_element(element, shape, symmetry) if is_blocked else element
