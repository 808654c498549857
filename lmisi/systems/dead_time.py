"""Dead time: a rational system with ports for the delays, and its rational approximation."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product
from typing import Any

import numpy as np

from lmisi.arguments import MAX_DENSE_ENTRIES, Array, as_count, as_matrix, as_number, shape_text
from lmisi.errors import InputError
from lmisi.linalg.realisation import connected, minimal
from lmisi.linalg.response import response
from lmisi.linalg.system import System, block_diagonal
from lmisi.systems import convert

# The order of the Padé approximation in a plant's matrices, which serves for starts and exports.
# It holds well beyond the crossover of a usual loop.
FIRST_ORDER = 4
# An approximation of this order is exact to 1e-10 up to `known_band`.
EXACT_ORDER = 8
# Stored plants have orders up to this one.
MAX_ORDER = 32
# Each step of a discrete dead time is a state, and no design takes more states than this.
MAX_STEPS = 2000
# A pole within this share of the largest rate may be an integrator that rounding has moved.
_INTEGRATOR = 1e-4


@dataclass(frozen=True, eq=False)
class DeadTime:
    """The exact model of a plant with dead time.

    `system` maps [w; u; v] to [z; y; q], and v[k] is q[k] after `times[k]`.
    The plant's own matrices hold Padé approximations of this `order`.
    `copied` says that the system holds copies of states, one for each delay that they lead to.
    `inner` says that a delay lies within the process, and not at its inputs or outputs.
    """

    system: System
    times: tuple[float, ...]
    order: int = FIRST_ORDER
    copied: bool = False
    inner: bool = False

    def fits(self, outputs: int, inputs: int) -> bool:
        """Whether this is a sound model of a plant with these numbers of outputs and inputs."""
        system, k = convert.as_system("the dead time's system", self.system, 0), len(self.times)
        times = [as_number("a dead time", time, above=0) for time in self.times]
        as_count("the Padé order", self.order, least=1, most=MAX_ORDER)
        return bool(times) and system.D.shape == (outputs + k, inputs + k)

    def port_models(self) -> list[System]:
        """Return the rational systems that stand in for what closes the ports."""
        return [delay(time, self.order, self.system.dt) for time in self.times]

    def approximation(self) -> System:
        """Return a rational system from [w; u] to [z; y]. In discrete time it is exact."""
        if not (models := self.port_models()):
            return self.system
        closed = _closed(self.system, block_diagonal(models))
        # Copies of an integrator coincide once the ports are closed, since no delay shifts s = 0.
        offsets = np.abs(np.linalg.eigvals(A := self.system.A) - self.system.discrete)
        integrates = offsets.min(initial=math.inf) <= _INTEGRATOR * np.abs(A).max(initial=0)
        return minimal(closed, boundary_only=True) if self.copied and integrates else closed


def known_band(longest: float) -> float:
    """Return the frequency up to which all modes are listed, where the longest delay is this.

    There the delay has turned by about half a cycle, and FIRST_ORDER misses it by 0.001.
    """
    return 25401.6 ** (1 / 9) / longest


@lru_cache(256)
def pade(time: float, order: int) -> System:
    """Return the Padé approximation of exp(−s·time), as a balanced all-pass system.

    The inverse of its A is the tridiagonal matrix of Lambert's continued fraction for tanh.
    """
    links = 0.5 / np.sqrt(4 * np.arange(1, order) ** 2 - 1)
    inverse = np.diag(links, 1) - np.diag(links, -1)
    inverse[0, 0] = -0.5
    A, root = np.linalg.inv(inverse), math.sqrt(time)
    return System(A / time, A[:, :1] / root, A[:1] / root, np.full((1, 1), (-1.0) ** order))


def delay(time: float, order: int, dt: float) -> System:
    """Return a delay: `time` steps in discrete time, and else its Padé approximation."""
    if not dt:
        return pade(time, order)
    count = int(time)
    last = np.eye(1, count, count - 1)
    return System(np.eye(count, k=-1), np.eye(count, 1), last, np.zeros((1, 1)), dt)


def _closed(system: System, models: System) -> System:
    """Put the models after q, and feed their outputs to v."""
    k, q = models.D.shape
    passed = System.gain(np.eye(len(system.D) - q), system.dt)
    chain = (system.transposed() @ block_diagonal([passed, models]).transposed()).transposed()
    whole = np.block([[chain.A, chain.B], [chain.C, chain.D]])
    ports = np.linalg.solve(np.eye(k) - whole[-k:, -k:], whole[-k:, :-k])
    whole, n = whole[:-k, :-k] + whole[:-k, -k:] @ ports, chain.order
    return System(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:], system.dt)


def as_dead_times(value: Any, shape: tuple[int, ...], dt: float) -> Array:
    """Return the argument `delays` of from_loop as a matrix of outputs by inputs."""
    times = as_matrix("delays", 0 if value is None else value, column=shape[1] == 1)
    if times.shape not in (shape, (1, 1)):
        raise InputError(
            f"delays must be one number or {shape_text(shape)} (outputs × inputs), "
            f"not {shape_text(times.shape)}"
        )
    if times.min() < 0:
        raise InputError("delays must not be negative")
    if dt and (np.abs(times - np.round(times)).max() > 1e-9 or times.max() > MAX_STEPS):
        raise InputError(
            f"delays of a discrete G are whole numbers of steps, at most {MAX_STEPS}; for others, "
            "give G in continuous time and use plant.sample(dt)"
        )
    return np.broadcast_to(np.round(times) if dt else times, shape)


def tracking_loop(G: System, times: Array) -> DeadTime:
    """Return the system from (r, d, u) to (e, u, e), for e = r − G(u + d) with dead times.

    As much of each dead time as possible is put at the inputs and outputs of G. Only what is
    left, within G, needs copies of its states.
    """
    (p, m), dt = times.shape, G.dt
    origin = float(G.discrete)
    rate = np.linalg.norm(G.A - origin * np.eye(G.order)) or 1.0
    used = np.abs(response(G, origin + rate * np.array([0.3 + 0.7j, 1e-3 + 2e-3j]))).any(axis=0)
    # Times that differ only by rounding are one, or their difference would be a delay of its own.
    tiny = 1e-12 * times.max()
    before = np.nan_to_num(np.where(used, times, np.inf).min(axis=0), posinf=0)
    after = np.nan_to_num(np.where(used, times - before, np.inf).min(axis=1), posinf=0)
    after[after < tiny] = 0
    within = np.where(used, times - before - after[:, None], 0)
    within[within < tiny] = 0
    for j, (i, k) in product(range(m), combinations(range(p), 2)):
        within[k, j] = within[i if abs(within[k, j] - within[i, j]) < tiny else k, j]
    taps = [(j, time) for j in range(m) for time in np.unique(within[:, j])]
    all_times = np.concatenate([before, [time for _, time in taps], after])
    if dt and (G.order + all_times.sum()) ** 2 > MAX_DENSE_ENTRIES:
        raise InputError(
            f"delays add {all_times.sum():.0f} states, one for each step, past the limit of "
            f"{math.isqrt(MAX_DENSE_ENTRIES)} for a plant; take a longer sample time, or give G "
            "in continuous time"
        )
    copied = False
    if len(taps) > m:
        columns = []
        for j, time in taps:
            rows = System.gain(np.diag(1.0 * (within[:, j] == time)), dt)
            columns.append(connected(rows @ G.select(slice(None), slice(j, j + 1))))
        if copied := sum(column.order for column in columns) > G.order:
            columns = list(map(minimal, columns))
        G = System.gain(np.tile(np.eye(p), len(taps)), dt) @ block_diagonal(columns)
        G = minimal(G) if copied else G
    # The signals pass through three layers of delays, of which those of length 0 are left out.
    size, k = p + 2 * m, len(all_times)
    r, d, u, v1, v2, v3 = np.split(np.eye(size + k), np.cumsum([p, m, m, m, len(taps)]))
    direct = np.vstack([r - v3, u, r - v3, d + u, v1[[j for j, _ in taps]], np.zeros_like(v3)])
    outputs = System.gain(np.eye(len(direct))[:, -p:], dt)
    system = outputs @ G @ System.gain(v2, dt) + System.gain(direct, dt)
    order = np.argsort(all_times == 0, kind="stable")
    lead = len(direct) - k
    system = system.select(np.r_[:lead, lead + order], np.r_[:size, size + order])
    if absent := int(np.sum(all_times == 0)):
        system = _closed(system, System.gain(np.eye(absent), dt))
    kept = tuple(all_times[all_times > 0].tolist())
    return DeadTime(system, kept, copied=copied, inner=len(taps) > m)
