"""The facets behind the dofs of a ``fem.dirichletbc``, which knows only those."""

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from ..bases.cellwise import cell_dofs
from ..bases.parts import parts
from ..compatibility import geometry_dofmap
from ..errors import NotRefinableError
from ..topology import anywhere, cell_entities, exterior_mask, shared_mask


def held_components(space: fem.FunctionSpace, dofs: np.ndarray) -> list[int]:
    """The flattened components to which some of these local dofs belong. Collective."""
    mesh = space.mesh
    fixed = _flags(space, dofs)[cell_dofs(space)]
    held = list[int]()
    for part in parts(space.ufl_element()):
        for block, components in part.fixed_by(part.components):
            held += components if anywhere(mesh, fixed[:, part.dofs[block]]) else ()
    return held


def whole_facets(space: fem.FunctionSpace, dofs: np.ndarray, components: list[int]) -> np.ndarray:
    """The mask of the facets on which these components have just these local dofs. Collective."""
    mesh = space.mesh
    dim = space.mesh.topology.dim - 1
    fixed = _flags(space, dofs)
    sides = cell_entities(mesh, dim)
    chosen_parts = parts(space.ufl_element())
    blocks = [(part, block) for part in chosen_parts for block, _ in part.fixed_by(components)]
    closures = [
        np.concatenate([part.dofs[block, part.on_facet(facet)] for part, block in blocks])
        for facet in range(sides.shape[1])
    ]
    nodes = cell_dofs(space)[:, closures]
    first = blocks[0][0].element
    full = fixed[nodes].all(axis=2)

    def left_out(chosen: np.ndarray) -> np.ndarray:
        return fixed & ~_flags(space, nodes[chosen])

    # In degree 1 an inner facet can join two boundary nodes, so take inner ones only as needed.
    chosen = full & exterior_mask(mesh)[sides]
    at_vertices = len(first.entity_dofs[0][0]) > 0
    if mesh.topology.cell_name() == "tetrahedron" and at_vertices and first.dim == 4:
        chosen &= ~_corner_triangles(mesh, chosen, exterior_mask(mesh)[sides] & ~full)
    chosen |= full & left_out(chosen)[nodes].any(axis=2)
    if anywhere(mesh, stray := left_out(chosen)):
        advice = (
            "State it as Dirichlet(value, facets). In place of a pinned point, as for a pressure "
            "or a free body, give nullspace=."
        )
        # A facet's first nodes are its vertices.
        count = len(basix.topology(mesh.basix_cell())[dim][0])
        spanned = fixed[nodes[:, :, :count]].all(axis=2) & stray[nodes].any(axis=2)
        if at_vertices and anywhere(mesh, spanned):
            outer = anywhere(mesh, spanned & exterior_mask(mesh)[sides])
            locate = "locate_entities_boundary" if outer else "locate_entities"
            advice = (
                "Some facets have all their vertices fixed, but not the nodes between them. A "
                "locator for a circle, or any curved shape, finds only the vertices of the mesh's "
                "polygon. Find the facets first:\n"
                f"    dofs = fem.locate_dofs_topological(V, {dim}, "
                f"dolfinx.mesh.{locate}(msh, {dim}, locator))"
            )
        raise NotRefinableError(
            "The dofs of a fem.dirichletbc do not make up whole facets, so the condition has no "
            f"meaning on a refined mesh. {advice}"
        )
    return shared_mask(mesh, dim, sides[chosen])


def _flags(space: fem.FunctionSpace, dofs: np.ndarray) -> np.ndarray:
    """Which local dofs any rank has listed."""
    marks = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    marks.array[dofs] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return marks.array > 0


def _corner_triangles(mesh: Mesh, full: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The triangles of a free flat face whose vertices are all fixed by the faces around it.

    In degree 1 these look like part of the condition, but refinement frees their new nodes.

    Args:
        mesh: Of tetrahedra.
        full: Flags on the exterior facets whose nodes are all fixed.
        free: Flags on the other exterior facets.
    """
    outer = full | free
    sides = basix.topology(mesh.basix_cell())[2]
    nodes = cell_entities(mesh, 0)[:, sides]
    x = mesh.geometry.x[geometry_dofmap(mesh)[:, sides][outer]]
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    planes = (normals[:, :, None] * normals[:, None]).reshape(-1, 1, 9)

    def around(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each facet's nodes: whether some of ``facets`` meet there, and some at an angle."""
        sums = la.vector(mesh.topology.index_map(0), 9)
        np.add.at(sums.array.reshape(-1, 9), nodes[facets], planes[facets[outer]])
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        there = sums.array.reshape(-1, 9)[nodes[outer]]
        count = there[:, :, ::4].sum(axis=2)
        return count > 0.5, count - (there * planes).sum(axis=2) > 1e-9

    (_, explained) = around(full)
    (touches, at_an_angle) = around(free)
    triangles = np.zeros_like(full)
    triangles[outer] = explained.all(axis=1) & (touches & ~at_an_angle).any(axis=1)
    return triangles
