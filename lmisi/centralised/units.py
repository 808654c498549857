"""Units of time, signals and states in which the plant's gains and rates are near 1.

They follow from the transfer matrix, so the design does not depend on the user's choice.
"""

from dataclasses import dataclass

import numpy as np

from lmisi.arguments import Array
from lmisi.centralised.starts import Regulator, regulators
from lmisi.centralised.transforms import partitioned
from lmisi.errors import Infeasible
from lmisi.linalg.response import bilinear_poles, from_bilinear, impulse_response, to_bilinear
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.systems.plant import Plant, whole

# A singular cost gets this relative weight on u, which keeps the centralised poles moderate.
EXTRA_WEIGHT = 0.03
# Gains are measured in this direction of the s-plane, which avoids the undamped modes.
_OFF_AXIS = np.exp(1.2j)
# A gain below the first share of the largest is zero. None counts for less than the second.
_NEGLIGIBLE, _SPREAD = 1e-12, 1e-2


@dataclass(frozen=True, eq=False)
class Units:
    """The user's u is `inputs` times the scaled one, and the scaled y `outputs` times the user's.

    speed: the frequency that scales to 1 in continuous time. It is 1 in discrete time.
    gain:  the user's closed loop over the scaled one.
    bandwidth: a typical frequency of the scaled plant.
    """

    inputs: Array
    outputs: Array
    speed: float
    gain: float
    bandwidth: float

    def scaled(self, plant: Plant) -> Plant:
        w, z = (np.full(size, self.gain**-0.5) for size in (plant.nw, plant.nz))
        P = _scale(whole(plant), np.append(z, self.outputs), np.append(w, self.inputs), self.speed)
        return partitioned(plant, balanced(P), plant.nz, plant.nw)

    def scaled_gamma(self, Gamma: System) -> System:
        return balanced(_scale(Gamma, self.outputs, np.ones_like(self.outputs), self.speed))

    def scaled_controller(self, K: System) -> System:
        return balanced(_scale(K, 1 / self.inputs, 1 / self.outputs, self.speed))

    def users_controller(self, K: System) -> System:
        return _scale(K, self.inputs, self.outputs, 1 / self.speed)

    def norm(self, kind: str) -> float:
        """Return the user's norm of a closed loop over the scaled one's."""
        return float(self.gain * (np.sqrt(self.speed) if kind == "h2" else 1.0))


def natural_units(plant: Plant, by_cost: bool = True) -> Units:
    """Return units at the plant's bandwidth or, `by_cost`, at the centralised closed loop's."""
    P = balanced(whole(plant))
    units = _units_at(plant, P, _open_loop_bandwidth(P, plant.nz, plant.nw))
    sides = lqg_sides(units.scaled(plant)) if by_cost else ()
    poles = [side.poles for side in sides if side.exact]
    if not poles:
        return units
    return _units_at(
        plant, P, units.speed * _typical(to_bilinear(np.concatenate(poles), P.discrete))
    )


def lqg_sides(plant: Plant) -> tuple[Regulator, Regulator]:
    """Return the centralised state feedback and estimator, which every design needs to exist."""
    if (sides := regulators(plant, EXTRA_WEIGHT)) is None:
        raise Infeasible(
            "no stabilising controller was found even without a pattern: the plant has a mode "
            "that u can hardly move, or y hardly see"
        )
    return sides


def _scale(system: System, rows: Array, columns: Array, speed: float) -> System:
    root, rows = np.sqrt(speed), rows[:, None]
    B, C = system.B * columns / root, rows * system.C / root
    return System(system.A / speed, B, C, rows * system.D * columns, system.dt)


def _typical(poles: Array) -> float:
    speeds = np.abs(poles)
    return float(np.exp(np.log(speeds[speeds > 1e-6 * speeds.max()]).mean()))


def _open_loop_bandwidth(P: System, nz: int, nw: int) -> float:
    poles = bilinear_poles(P)
    size = float(np.linalg.norm(P.A - np.eye(P.order) * P.discrete))
    poles = poles[(np.abs(poles) > 1e-5 * size) & (np.abs(poles) < 1e5 * max(size, 1))]
    if poles.size or P.discrete:
        return _typical(poles) if poles.size else min(size, 1.0) or 1.0
    # For integrators alone, take the frequency at which two powers of 1/s weigh the same.
    taps = impulse_response(P, min(P.order, 8) + 1)
    for part in (np.s_[:, :nz, nw:], np.s_[:, nz:, :nw], np.s_[:]):
        sizes = np.linalg.norm(taps[part], axis=(1, 2))
        present = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max() * size ** np.arange(len(sizes)))
        if len(present) > 1:
            first, last = present[[0, -1]]
            return float((sizes[last] / sizes[first]) ** (1 / (last - first)))
    return float(size) or 1.0


def _units_at(plant: Plant, P: System, bandwidth: float) -> Units:
    nz, nw = plant.nz, plant.nw
    gains = np.abs(P.at(complex(from_bilinear(bandwidth * _OFF_AXIS, P.discrete))))
    G = gains[nz:, nw:]
    gain = float(np.linalg.norm(gains[:nz, :nw]) / np.sqrt(min(nz, nw))) or 1.0
    acting = P.select(slice(nz), slice(nw, None)).transposed()
    inputs = np.sqrt(gain) * _inverse(_row_gains(gains[:nz, nw:].T, acting))
    sensing = P.select(slice(nz, None), slice(nw))
    outputs = np.sqrt(gain) * _inverse(_row_gains(gains[nz:, :nw], sensing))
    # A signal that the cost does not weigh takes its unit from the loop.
    inputs = np.where(inputs > 0, inputs, _inverse(np.linalg.norm(outputs[:, None] * G, axis=0)))
    inputs[inputs == 0] = 1
    outputs = np.where(outputs > 0, outputs, _inverse(np.linalg.norm(G * inputs, axis=1)))
    outputs[outputs == 0] = 1
    speed = 1.0 if P.discrete else bandwidth
    return Units(inputs, outputs, speed, gain, bandwidth / speed)


def _row_gains(gains: Array, system: System) -> Array:
    """Return each output's gain, raised where it is tiny only for being far down a chain."""
    lengths = np.linalg.norm(gains, axis=1)
    drive = np.linalg.norm(system.B) / (np.linalg.norm(system.A) or 1.0)
    sizes = drive * np.linalg.norm(system.C, axis=1) + np.linalg.norm(system.D, axis=1)
    share = (lengths / np.where(sizes > 0, sizes, np.inf)).max()
    return np.maximum(lengths, _SPREAD * min(share, 1.0) * sizes)


def _inverse(sizes: Array) -> Array:
    present = sizes > _NEGLIGIBLE * sizes.max()
    return present / np.where(present, sizes, 1)
