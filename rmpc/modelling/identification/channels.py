"""An identified transfer function, in the log's units."""

from typing import NamedTuple

import numpy as np

from rmpc.support.arrays import Array

_DIGITS = 5  # far finer than any fit, and short enough to read


class Channel(NamedTuple):
    """numerator(s) e^(−delay·s) / Π (1 − s/pole), and over s if it `integrates`.

    Attributes:
        numerator: In rising powers of s. Empty if the driver has no effect.
    """

    numerator: Array
    poles: Array
    delay: float = 0.0
    integrates: bool = False

    @property
    def gain(self) -> float:
        """The steady change per unit of the driver, or the steady slope."""
        return float(self.numerator[0]) if len(self.numerator) else 0.0

    @property
    def lag(self) -> float:
        """The longest time constant."""
        return float(np.max(-1 / self.poles.real, initial=0))

    def __str__(self) -> str:
        """Return the text for a problem file.

        >>> print(Channel(np.array([2.0, -6.0]), np.array([-0.1, -0.5]), 1.5))
        2 * (-3*s + 1) * exp(-1.5*s) / ((10*s + 1) * (2*s + 1))
        """
        if not self.gain:
            return "0"
        above = [f"{self.gain:.{_DIGITS}g}"]
        above += [_polynomial(self.numerator / self.gain)] * (len(self.numerator) > 1)
        above += [f"exp(-{self.delay:.{_DIGITS + 2}g}*s)"] * (self.delay > 0)
        below = ["s"] * self.integrates
        for pole in sorted(self.poles[self.poles.imag >= 0], key=abs):
            pair = np.array([abs(pole) ** 2, -2 * pole.real, 1]) / abs(pole) ** 2
            below.append(_polynomial(pair if pole.imag else np.array([1, -1 / pole.real])))
        return f"{' * '.join(above)} / " + (f"({' * '.join(below)})" if below[1:] else below[0])


def _polynomial(rising: Array) -> str:
    powers = ["", "*s", *(f"*s^{power}" for power in range(2, len(rising)))]
    terms = [f"{c:.{_DIGITS}g}{power}" for c, power in zip(rising, powers, strict=False)]
    return f"({' + '.join(reversed(terms))})".replace("+ -", "- ")
