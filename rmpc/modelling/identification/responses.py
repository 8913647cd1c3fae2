"""Exact responses of sʲ e^(−θs) / D(s) to a held input. Time is counted in steps.

D is a chain of lags, one per pole. Unlike partial fractions or one long filter, that stays
accurate for poles that coincide or lie close to zero.
"""

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

from rmpc.support.arrays import Array

_FLOOR = 1e-30  # keeps a decaying response clear of denormal numbers, which are slow


class Chain:
    """The monic D with these poles, sampled for inputs with these dead times."""

    def __init__(self, poles: Array, delays: Array) -> None:
        n = self.order = len(poles)
        # The held input is state 0, and each further state lags the one before it.
        held = np.diag(np.append(0, poles)) + np.eye(n + 1, k=-1)
        self._whole = np.ceil(delays).astype(int)
        flows = expm(np.append(1, self._whole - delays)[:, None, None] * held)
        self._step = flows[0]
        derivatives = [np.eye(n + 1)[n]]
        for _ in range(n - 1):
            derivatives.append(derivatives[-1] @ held)
        self._derivatives = np.array(derivatives)
        self._late = self._derivatives @ flows[1:]

    def forced(self, inputs: Array, zeros: int) -> Array:
        """Return the responses from rest for j = 0 … `zeros`, as (input, j, step)."""
        states, steps = self._states(inputs), inputs.shape[1]
        responses = np.zeros((len(inputs), zeros + 1, steps))
        for i, whole in enumerate(self._whole):
            if whole < steps:
                early = states[:, i, : steps - whole]
                responses[i, :, whole:] = (self._late[i, : zeros + 1] @ early).real
        return responses

    def free(self, steps: int) -> Array:
        """Return a basis of the responses to a start, as (order, step)."""
        pulse = np.full((1, steps + 1), _FLOOR)
        pulse[0, 0] = 1
        return (self._derivatives @ self._states(pulse)[:, 0, 1:]).real

    def _states(self, inputs: Array) -> Array:
        states = np.empty((self.order + 1, inputs.size), self._step.dtype)
        states[0] = inputs.ravel()
        for i in range(1, self.order + 1):
            drive = (self._step[i, :i] @ states[:i]).reshape(inputs.shape)
            states[i] = lfilter([0.0, 1.0], [1.0, -self._step[i, i]], drive).ravel()
        return states.reshape(-1, *inputs.shape)
