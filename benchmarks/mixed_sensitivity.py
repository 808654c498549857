"""Seeded mixed-sensitivity problems, as a control engineer would pose them."""

import control
import numpy as np
import scipy.linalg as la

import lmisi


def mixed_sensitivity(seed: int) -> lmisi.Plant:
    """Return an S/KS or S/KS/T problem: SISO or MIMO, and every third one sampled."""
    rng = np.random.default_rng(seed)
    size, speed = rng.choice([1, 1, 2, 3]), 10 ** rng.uniform(-2, 2)
    parts = [_siso(rng, speed) for _ in range(size)]
    mixing = [np.eye(size) + 0.4 * rng.normal(size=(size, size)) * (size > 1) for _ in range(2)]
    G = _diagonal(parts)
    G = control.ss(G.A, G.B @ mixing[0], mixing[1] @ G.C, mixing[1] @ G.D @ mixing[0])
    band = speed * 10 ** rng.uniform(-0.7, 0.5)
    on_s = control.tf([0.5, band], [1, min(10 ** rng.uniform(-7, -2), band / 30)])
    on_ks = control.tf(10 ** rng.uniform(-2, 0), 1)
    if rng.random() < 0.4:
        on_ks *= control.tf([1, 3 * band], [0.03, 3 * band])
    on_t = control.tf([1, 2 * band], [0.01, 4 * band]) if rng.random() < 0.5 else None
    weights = [W and _diagonal([control.ss(W)] * size) for W in (on_s, on_ks, on_t)]
    if seed % 3 == 2:
        dt = 10 ** rng.uniform(-2.5, -1) / speed
        G, weights = G.sample(dt), [W and W.sample(dt, "tustin") for W in weights]
    return _stack(G, weights)


def _siso(rng: np.random.Generator, speed: float) -> control.StateSpace:
    """Return one to three lags, resonances or unstable poles, and perhaps a zero on either side."""
    G = control.ss([], [], [], 10 ** rng.uniform(-0.5, 1))
    for _ in range(rng.integers(1, 4)):
        w, kind = speed * 10 ** rng.uniform(-1, 1), rng.random()
        if kind < 0.3:
            damping = 10 ** rng.uniform(-2, 0)
            G *= control.ss([[0, w], [-w, -2 * damping * w]], [[0], [w]], [[1, 0]], 0)
        else:
            G *= control.ss(w / 3 if kind > 0.8 else -w, w, 1, 0)
    if rng.random() < 0.5:
        zero = speed * 10 ** rng.uniform(0.3, 1.3) * rng.choice([-1, 1])
        G = control.ss(G.A, G.B, G.C + G.C @ G.A / zero, G.C @ G.B / zero)
    return G


def _diagonal(parts: list[control.StateSpace]) -> control.StateSpace:
    return control.ss(*(la.block_diag(*(getattr(part, M) for part in parts)) for M in "ABCD"))


def _stack(G: control.StateSpace, weights: list) -> lmisi.Plant:
    """Measure e = w − Gu, and weigh e, u and Gu."""
    one, zero = np.eye(G.ninputs), np.zeros(G.D.shape)
    signals = [(-G.C, one, -G.D), (0 * G.C, zero, one), (G.C, zero, G.D)]
    used = [(signal, W) for signal, W in zip(signals, weights, strict=True) if W]
    C1, D11, D12 = (np.vstack([signal[k] for signal, _ in used]) for k in range(3))
    direct = {"D11": D11, "D12": D12, "D21": one, "D22": -G.D}
    plant = lmisi.Plant(G.A, 0 * G.B, G.B, C1, C2=-G.C, **direct, dt=G.dt)
    W = _diagonal([W for _, W in used])
    return plant.weighted(z=control.ss(W.A, W.B, W.C, W.D, G.dt))
