"""From equations, as text or as a CasADi function, to a plant."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.model.equations import Equations, Unknown
from rmpc.model.plant import MATRICES, Plant
from rmpc.model.uncertainty import Block
from rmpc.modelling.discretisation import zero_order_hold
from rmpc.modelling.parameters import Parameter, add_parameters, as_named_parameters
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

Names = str | Sequence[str] | None

_KEYS = {key: signals for key, signals in MATRICES.items() if not {"p", "q"} & set(signals)}


def plant_from_equations(
    equations: Any,
    *,
    dt: float | None = None,
    continuous: bool = False,
    outputs: Mapping[str, str] | None = None,
    definitions: Mapping[str, str | float] | None = None,
    parameters: Parameter | Sequence[Parameter] = (),
    x_names: Names = None,
    u_names: Names = None,
    w_names: Names = None,
    d_names: Names = None,
    z_names: Names = None,
    dead_time: Any = (),
    x_op: Any = None,
    u_op: Any = None,
    d_op: Any = None,
) -> tuple[Plant, tuple[Block, ...]]:
    """Return the plant of these equations, and the `uncertainty` for its `Problem`.

    Equations that are linear give the plant of their matrices. Others stay with the plant as its
    `equations`, and a design bounds their nonlinear terms over the problem's hard limits.

    Args:
        equations: For each state's name, the formula of dx/dt if `continuous`, and else of x+. Or
            a CasADi function with inputs among x, u, w, d and p, which are known by these names or
            else stand in this order. It returns that vector, and then z if there is one.
        outputs, definitions: Formulas of z, and of constants and shared terms.
        parameters: Each with a name and bounds, and no matrices. They are the function's p.
        x_names, z_names: Only for a CasADi function.
        x_op, u_op, d_op: The operating point. By default a `Problem` finds a steady state.

    >>> swing = {"angle": "rate", "rate": "-9.81*sin(angle) + torque"}
    >>> plant_from_equations(swing, dt=0.05, continuous=True, u_names=["torque"])
    (Plant(nx=2, nu=1, nw=0, np=0, nq=0, nz=0), ())
    """
    unknowns = tuple(
        Unknown(each.name, each.bounds, each.time_varying is not False)
        for each in as_named_parameters(parameters)
    )
    given: dict[str, Any] = {"inputs": u_names, "disturbances": w_names, "measured": d_names}
    if type(equations).__module__.startswith("casadi"):
        from rmpc.modelling.equations.casadi_function import formulas_of

        if outputs or definitions:
            raise InputError("A CasADi function returns z itself, and takes no definitions.")
        names = {"x": x_names, "u": u_names, "w": w_names, "d": d_names, "z": z_names}
        given = formulas_of(equations, names, [each.name for each in unknowns])
    elif x_names is not None or z_names is not None:
        raise InputError("The keys of equations and of outputs are the names of x and of z.")
    else:
        given |= {"states": equations, "outputs": outputs, "definitions": definitions}
    stated = Equations(**given, parameters=unknowns, continuous=continuous)
    if stated.continuous and dt is None:
        raise InputError("continuous = true needs dt, the sample time.")

    system = np.zeros((len(stated.states) + len(stated.outputs), len(stated.variables)))
    named: dict[str, Any] = {f"{signal}_names": names for signal, names in stated.names.items()}
    bare = Plant(**_matrices(stated, system), **named, dead_time=dead_time)
    if x_op is u_op is d_op is None and (linear := _as_linear(stated, bare)):
        plant, blocks = linear
        return zero_order_hold(plant, dt) if dt and continuous else replace(plant, dt=dt), blocks
    for row, name in enumerate(stated.names["z"], len(stated.states)):
        system[row] = stated.output_rows.get(name, 0)
    placed: dict[str, Any] = _matrices(stated, system) | {"x_op": x_op, "u_op": u_op, "d_op": d_op}
    return replace(bare, dt=dt, equations=stated, **placed), ()


def _matrices(equations: Equations, system: Array) -> dict[str, Any]:
    """Cut up the matrix from (x, u, w, d) to (x+, z)."""
    rows = dict(zip("xz", np.split(system, [len(equations.states)]), strict=True))
    signal = np.repeat(list("xuwd"), [len(equations.names[each]) for each in "xuwd"])
    return {key: rows[row][:, signal == column] for key, (row, column) in _KEYS.items()}


def _as_linear(equations: Equations, bare: Plant) -> tuple[Plant, tuple[Block, ...]] | None:
    """Return the plant if each term is a signal times a function of the parameters."""
    from rmpc.standard.slopes.ranges import bounded, range_of  # reading other files needs no FLINT
    from rmpc.standard.slopes.split import expander, signal_in
    from rmpc.standard.slopes.sums import ONE, Monomial, double, spelled, tree_of

    expand, ranges = expander(equations), {name: span for name, span, _ in equations.parameters}
    shape = (bare.nx + bare.nz, len(equations.variables))
    systems: dict[Monomial, Array] = {(): np.zeros(shape)}
    for row, tree in enumerate(tree for trees in equations.trees for tree in trees):
        for factors, k in expand(tree).items():
            c, name = signal_in(factors, equations.variables)
            if name is None or not all(base.names <= ranges.keys() for base, _ in c):
                return None
            systems.setdefault(c, np.zeros(shape))[row, equations.variables.index(name)] = double(k)
    plant = replace(bare, **_matrices(equations, systems.pop(())))
    varying = {each.name for each in equations.parameters if each.time_varying}
    trees, order = {c: tree_of({c: ONE}) for c in systems}, list(ranges)
    found = []
    for c in sorted(systems, key=lambda c: min(map(order.index, trees[c].names))):
        if not bounded(span := range_of(trees[c], ranges)):
            return None  # a design refuses it, with advice
        matrices = {key: m for key, m in _matrices(equations, systems[c]).items() if m.any()}
        varies = bool(trees[c].names & varying)
        found.append(Parameter(spelled(trees[c]), span, time_varying=varies, **matrices))
    return add_parameters(plant, found) if found else (plant, ())
