"""The paper's iteration as printed, in plain NumPy: M_k and H are formed in full.

Cores are in the paper's layout: axis k of core k is the data's, and axis j the bond to core j.
"""

import numpy as np

Diagonals = dict[tuple[int, int], np.ndarray]

RHO, BETA, MU, ADMM_STEPS = 0.001, 1.0, 1.0, 5


def _contract(cores: dict[int, np.ndarray], output: list[tuple[int, int]]) -> np.ndarray:
    """One core after another. An axis is labelled by its two modes, and (k, k) is the data's."""
    result, labels = np.ones(()), []
    for mode, core in cores.items():
        own = [(min(mode, other), max(mode, other)) for other in range(core.ndim)]
        shared = [label for label in own if label in labels]
        axes = [labels.index(label) for label in shared], [own.index(label) for label in shared]
        result = np.tensordot(result, core, axes)
        labels = [label for label in labels + own if label not in shared]
    return result.transpose([labels.index(label) for label in output])


def _weighted(cores: list[np.ndarray], diagonals: Diagonals, bare: int) -> dict[int, np.ndarray]:
    """The cores with the diagonals multiplied in, but none into core `bare`."""
    weighted = dict(enumerate(cores))
    for bond, diagonal in diagonals.items():
        mode, axis = bond[::-1] if bond[0] == bare else bond
        weighted[mode] = (weighted[mode].swapaxes(axis, -1) * diagonal).swapaxes(axis, -1)
    return weighted


def _dense(cores: dict[int, np.ndarray]) -> np.ndarray:
    return _contract(cores, [(mode, mode) for mode in cores])


def _unfold(array: np.ndarray, mode: int) -> np.ndarray:
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def _new_core(x: np.ndarray, cores: list[np.ndarray], diagonals: Diagonals, k: int) -> np.ndarray:
    rest, old = _weighted(cores, diagonals, k), cores[k]
    del rest[k]
    labels = [(min(j, k), max(j, k)) for j in rest] + [(j, j) for j in rest]
    m = _contract(rest, labels).reshape(old.size // x.shape[k], -1)
    right = _unfold(x, k) @ m.T + RHO * _unfold(old, k)
    new = np.linalg.solve(m @ m.T + (MU + RHO) * np.eye(len(m)), right.T).T
    return np.moveaxis(new.reshape(np.moveaxis(old, k, 0).shape), 0, k)


def _h_transposed(
    cores: list[np.ndarray], diagonals: Diagonals, bond: tuple[int, int]
) -> np.ndarray:
    low, high = bond
    rest = _weighted(cores, {edge: s for edge, s in diagonals.items() if edge != bond}, -1)
    columns = []
    for index in range(len(diagonals[bond])):
        ends = {low: rest[low].take([index], high), high: rest[high].take([index], low)}
        columns.append(_dense(rest | ends).ravel())
    return np.array(columns)


def _new_diagonal(x: np.ndarray, h: np.ndarray, old: np.ndarray, gamma: float) -> np.ndarray:
    system, projection = h @ h.T + BETA * np.eye(len(old)), h @ x.ravel()
    s, p = old, np.zeros_like(old)
    for _ in range(ADMM_STEPS):
        q = np.linalg.solve(system, projection + BETA * s + p)
        target = (RHO * old + BETA * q - p) / (RHO + BETA)
        s = np.sign(target) * (np.abs(target) - gamma * old.max()).clip(0)
        p = p + BETA * (s - q)
    return s


def iteration(
    x: np.ndarray, cores: list[np.ndarray], diagonals: Diagonals, gamma: float = 0.0
) -> np.ndarray:
    """Update `cores` and `diagonals`; returns the reconstruction that the stopping rule needs."""
    for mode in range(x.ndim):
        cores[mode] = _new_core(x, cores, diagonals, mode)
    for bond, old in diagonals.items():
        diagonals[bond] = _new_diagonal(x, _h_transposed(cores, diagonals, bond), old, gamma)
    return _dense(_weighted(cores, diagonals, -1))
