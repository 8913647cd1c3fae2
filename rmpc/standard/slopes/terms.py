"""What a standard form keeps of the equations that it was derived from."""

from dataclasses import dataclass

from rmpc.model.expressions.tree import Node
from rmpc.support.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms:
    """Nonlinear terms ψ of the arguments r = by_x·x + by_u·u + offset.

    For any anchor r° from `low` to `high`, held over a sample, the true plant is the form's own
    plant with one more input, a = (ψ(r°) − at_origin, r° − offset).

    Attributes:
        Ba, Dqa, Dza: What a adds to x+, q and z, before any loop with Δ is closed.
        arguments, functions: The names of r, and ψ as formulas in them.
        moves: r changes within a sample.
        anchored: The channels of q that are made of r − r°.
        inputs_in_products: The form with `input_gains` differs from this one.
        ranges: Of each slope, as (term, argument), and of each uncertain factor, as (factor, None).
        rates: The states' equations in the same names, with w and the parameters at their centres.
        arrived: The input that has passed its dead time is arrived·(x, u).
        central: The equations' linear part with Δ at its centre, on the user's x, that u, and d.
    """

    Ba: Array
    Dqa: Array
    Dza: Array
    by_x: Array
    by_u: Array
    offset: Array
    low: Array
    high: Array
    moves: bool
    anchored: Array
    arguments: tuple[str, ...]
    functions: tuple[Node, ...]
    at_origin: Array
    inputs_in_products: bool
    ranges: dict[tuple[Node, str | None], tuple[float, float]]
    rates: tuple[Node, ...]
    arrived: Array
    central: Array
