"""Simulated fields, as float64 snapshots with time first."""

import numpy as np

KS_STEP, KS_EXPONENT = 0.25, 0.09  # time between snapshots, and the largest exponent at L = 100


def kuramoto_sivashinsky(steps: int, seed: int, points: int = 128, length: float = 100):
    """u_t = -u u_x - u_xx - u_xxxx on a ring, by Cox and Matthews' exponential Runge-Kutta."""
    k = 2 * np.pi * np.fft.rfftfreq(points, length / points)
    linear = KS_STEP * (k**2 - k**4)
    # Averaging round a circle avoids the cancellation near 0 (Kassam and Trefethen).
    z = linear[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    half, first, middle, last = (
        KS_STEP * part.mean(1).real
        for part in (
            (np.exp(z / 2) - 1) / z,
            (np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3,
            (np.exp(z) * (z - 2) + 2 + z) / z**3,
            (np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )

    def advection(modes: np.ndarray) -> np.ndarray:
        return -0.5j * k * np.fft.rfft(np.fft.irfft(modes, points) ** 2)

    start = np.random.default_rng(seed).normal(0, 0.5, points)
    modes, decay, snapshots = np.fft.rfft(start - start.mean()), np.exp(linear / 2), []
    for _ in range(1000 + steps):
        a = decay * modes + half * (at_start := advection(modes))
        b = decay * modes + half * (at_a := advection(a))
        c = decay * a + half * (2 * (at_b := advection(b)) - at_start)
        modes = decay**2 * modes + first * at_start + 2 * middle * (at_a + at_b)
        modes += last * advection(c)
        snapshots.append(np.fft.irfft(modes, points))
    return np.array(snapshots[1000:])


def spiral_turbulence(steps: int, seed: int, points: int = 64, periodic: bool = True):
    """Bär and Eiswirth's excitable medium, whose spirals break up. Gives (T, X, Y, 2)."""
    spacing, step, between = 0.6, 0.025, 8
    coarse = np.random.default_rng(seed).random((2, points // 8, points // 8))
    u, v = np.kron(coarse, np.ones((8, 8))) * np.array([1, 0.6])[:, None, None]
    snapshots = []
    for count in range((300 + steps) * between):
        wide = np.pad(u, 1, "wrap" if periodic else "edge")
        around = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]
        reaction = u * (1 - u) * (u - (v + 0.07) / 0.84) / 0.08
        production = np.where(u < 1 / 3, 0, 1 - 6.75 * u * np.minimum(u - 1, 0) ** 2)
        u, v = u + step * (reaction + (around - 4 * u) / spacing**2), v + step * (production - v)
        if count % between == 0:
            snapshots.append(np.stack([u, v], 2))
    return np.array(snapshots[300:])
