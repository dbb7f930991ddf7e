"""A steady state as densities at any ages and durations. A pool that it lacks is empty."""

import numpy as np

from mckendrick.analysis.layout import AGE
from mckendrick.analysis.state import State
from mckendrick.model import sums
from mckendrick.model.algebra import summands
from mckendrick.model.graph import ONE
from mckendrick.numerics.arrays import Array, pieces


def age_density(state: State, name: str, ages: Array) -> Array:
    """An aged pool by age, summed over duration."""
    if name not in state.totals:
        return np.zeros(ages.shape)
    field = state.field(sums.over_durations(state.equations.system.pools[name], ONE), AGE)
    return np.maximum(state.grid.meshes[AGE].interpolate(field, ages), 0)


def joint_density(state: State, name: str, ages: Array, durations: Array) -> Array:
    """A timed pool by duration, and by age too if it has that clock."""
    if name not in state.totals:
        return np.zeros(np.broadcast_shapes(ages.shape, durations.shape))
    meshes, equations = state.grid.meshes, state.equations
    values = state.values[equations.pools[name]]
    if not equations.system.pools[name].aged:
        return np.maximum(meshes[name].interpolate(values, durations), 0)
    entry, tau = (x.ravel() for x in np.broadcast_arrays(ages - durations, durations))
    density = np.maximum(meshes[AGE].interpolate(values, entry), 0)
    live = np.flatnonzero((density > 0) & (tau <= meshes[name].edges[-1]))
    live = live[entry[live] + tau[live] <= meshes[AGE].edges[-1]]
    exposure = np.full(len(tau), np.inf)
    terms = summands(equations.hazards[name])
    exposure[live] = state.exposure(state.lines(name), terms, entry[live], tau[live])
    return (density * np.exp(-exposure)).reshape(np.broadcast_shapes(ages.shape, durations.shape))


def duration_density(state: State, name: str, durations: Array) -> Array:
    """A timed pool by duration, summed over age."""
    if name not in state.totals or not state.equations.system.pools[name].aged:
        return joint_density(state, name, np.zeros(1), durations)
    mesh = state.grid.meshes[AGE]
    cuts = np.hstack([np.tile(mesh.edges, (len(durations), 1)), mesh.edges + durations[:, None]])
    row, left, right = pieces(cuts, mesh.edges[0] + durations, mesh.edges[-1])
    ages, weights = mesh.rule.on(left, right)
    density = joint_density(state, name, ages, durations[row, None])
    return np.bincount(row, (density * weights).sum(axis=1), len(durations))
