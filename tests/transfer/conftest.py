"""What a transfer function truly does, and what its realisation does."""

import numpy as np
import pytest
from scipy import signal


def _step_response(numerator, denominator, times):
    """At the given times, from SciPy's own realisation; zero before time 0."""
    from scipy.linalg import expm

    if len(denominator) == 1:
        return numerator[0] / denominator[0] * (times > -1e-9)
    A, B, C, D = signal.tf2ss(numerator, denominator)
    flow = np.block([[A, B], [np.zeros((1, len(A) + 1))]])
    row = np.hstack([C, D])[0]
    return np.array([row @ expm(flow * t)[:, -1] if t > -1e-9 else 0.0 for t in times])


@pytest.fixture
def true_outputs():
    """Add up the steps of inputs that are held. A term is (numerator, denominator, delay)."""

    def outputs(terms, dt, inputs, discrete=False):
        steps = len(inputs)
        found, changes = np.zeros((steps, len(terms))), np.diff(inputs, axis=0, prepend=0)
        for i, row in enumerate(terms):
            for j, entry in enumerate(row):
                for numerator, denominator, delay in entry:
                    if discrete:
                        late = np.r_[np.zeros(len(denominator) - len(numerator)), numerator]
                        found[:, i] += signal.lfilter(late, denominator, inputs[:, j])
                        continue
                    response = _step_response(numerator, denominator, dt * np.arange(steps) - delay)
                    found[:, i] += np.convolve(response, changes[:, j])[:steps]
        return found

    return outputs


@pytest.fixture
def realised_outputs():
    """Run a plant under constant δ, one per block. Return z, and what is measured."""

    def outputs(plant, blocks, inputs, deltas=()):
        gain = np.diag(np.repeat(deltas, [block.repeat for block in blocks]) * 1.0)
        closed = gain @ np.linalg.inv(np.eye(plant.nq) - plant.Dqp @ gain)
        x, z, y = np.zeros(plant.nx), [], []
        for u, d, w in (np.split(row, [plant.nu, plant.nu + plant.nd]) for row in inputs):
            p = closed @ (plant.Cq @ x + plant.Dqu @ u + plant.Dqd @ d + plant.Dqw @ w)
            z.append(plant.Cz @ x + plant.Dzu @ u + plant.Dzd @ d + plant.Dzw @ w + plant.Dzp @ p)
            y.append(plant.Cy @ x)
            x = plant.A @ x + plant.Bu @ u + plant.Bd @ d + plant.Bw @ w + plant.Bp @ p
        return np.array(z), np.array(y)

    return outputs
