"""Tables and contact kernels in the form that the machine reads."""

import numpy as np

from mckendrick.errors import ConvergenceError
from mckendrick.model import landmarks
from mckendrick.model.graph import A, B, Node, sample
from mckendrick.model.operators import kernel_matrix, oblique_switches
from mckendrick.numerics.arrays import Array, subdivide
from mckendrick.numerics.kernels import column_basis
from mckendrick.numerics.panels import Mesh
from mckendrick.simulation.plan import Axis

MAX_NODES = 3200


def _mesh(core: Node, axis: Axis, parts: int) -> Mesh:
    low, high = axis.breaks[[0, -1]]
    edges = landmarks.breakpoints([core], A, low, high)
    if core.op == "table":
        return Mesh(edges, 1)
    if oblique_switches(core):  # no mesh resolves these, so it is refined with the cohorts
        widths = 4 * np.interp(
            edges[:-1], axis.points, np.maximum(axis.widths, np.median(axis.widths))
        )
        return Mesh(subdivide(edges, parts * np.ceil(np.diff(edges) / widths)), 4)
    mesh = Mesh(edges, 10)
    while mesh.size <= MAX_NODES:
        values = np.nan_to_num(sample(core, {A: mesh.nodes[:, None], B: mesh.nodes[None, :]}))
        tails = [
            mesh.rule.tail(x.reshape(-1, mesh.panels, 10)).max(axis=0) for x in (values, values.T)
        ]
        poor = np.maximum(*tails) > 1e-7 * np.abs(values).max()
        poor &= mesh.widths > 1e-7 * (high - low)
        if not poor.any():
            break
        mesh = Mesh(subdivide(mesh.edges, 1 + poor), 10)
    return mesh


def kernel_constants(core: Node, axis: Axis, parts: int) -> Array:
    """The map from Legendre moments of people to Legendre coefficients of the contact sum."""
    mesh = _mesh(core, axis, parts)
    if mesh.size > MAX_NODES:
        raise ConvergenceError(
            f"a contact kernel needs over {MAX_NODES} points in age at this tolerance",
            "Loosen rtol, or make the kernel smooth and less narrow.",
        )
    rule, shape = mesh.rule, (mesh.panels, mesh.order, mesh.panels, mesh.order)
    from_moments = rule.at_nodes * (2 * np.arange(mesh.order) + 1)
    matrix = kernel_matrix(core, mesh).reshape(shape) @ from_moments / mesh.widths[:, None]
    matrix = (rule.to_modes @ matrix.reshape(mesh.panels, mesh.order, -1)).reshape(mesh.size, -1)
    plain = mesh.order == 1 or oblique_switches(core)
    basis = np.eye(mesh.size) if plain else column_basis(matrix, 1e-12)
    rank = basis.shape[1]
    matrices = [(matrix if plain else basis.T @ matrix).ravel(), basis.ravel()]
    return np.concatenate(
        [[mesh.order, rank, mesh.panels], mesh.edges, *matrices, np.zeros(mesh.size + rank)]
    )
