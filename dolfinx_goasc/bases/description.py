"""An element as JSON data, and back."""

from typing import Any

import basix
import basix.ufl
import numpy as np

from .parts import Map

Family = basix.ElementFamily


def described(element: Any) -> dict[str, Any]:
    """All that makes a UFL element, but for its cell."""
    if element.is_mixed:
        return {"parts": list(map(described, element.sub_elements))}
    own = element.basix_element
    shape = [int(n) for n in element.reference_value_shape]
    found = {"degree": own.degree, "variant": own.lagrange_variant.name, "shape": shape}
    found |= {"family": own.family.name, "discontinuous": own.discontinuous}
    if own.family != Family.custom:
        return found
    arrays = {"x": own.x, "M": own.M}
    return found | {
        "value_shape": list(own.value_shape),
        "wcoeffs": own.wcoeffs.tolist(),
        "map": own.map_type.name,
        "sobolev_space": own.sobolev_space.name,
        "subdegree": own.embedded_subdegree,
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
        return basix.ufl.mixed_element([from_description(own, cell) for own in given["parts"]])
    family = Family[given.get("family", "P")]
    shape = tuple(given["shape"])
    broken = given.get("discontinuous", False)
    variant = basix.LagrangeVariant[given["variant"]]
    if family != Family.custom:
        element = basix.ufl.element(family, cell, given["degree"], variant, discontinuous=broken)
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
    return basix.ufl.blocked_element(element, shape) if is_blocked else element
