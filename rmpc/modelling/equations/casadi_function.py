"""A CasADi function as formulas in text, which a file can hold and the verifier can read."""

import math
from typing import Any

import casadi as ca

from rmpc.support.arrays import as_names
from rmpc.support.errors import InputError

_FORMATS = {
    "ASSIGN": "{0}", "ADD": "({0} + {1})", "SUB": "({0} - {1})", "MUL": "({0} * {1})",
    "DIV": "({0} / {1})", "NEG": "(-{0})", "POW": "({0} ^ {1})", "CONSTPOW": "({0} ^ {1})",
    "SQ": "({0} ^ 2)", "TWICE": "(2 * {0})", "INV": "(1 / {0})", "FABS": "abs({0})",
    "FMIN": "min({0}, {1})", "FMAX": "max({0}, {1})", "HYPOT": "sqrt({0} ^ 2 + {1} ^ 2)",
    "LOG1P": "log(1 + {0})", "EXPM1": "(exp({0}) - 1)",
    **{name.upper(): name + "({0})" for name in (
        "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"
    )},
}  # fmt: skip
_OPERATIONS = {getattr(ca, name): name[3:] for name in dir(ca) if name.startswith("OP_")}
_MOST_BRACKETS = 16  # a longer part becomes a definition, so that none is nested too deep to parse


def formulas_of(function: Any, names: dict[str, Any], parameters: list[str]) -> dict[str, Any]:
    """Return the fields of `Equations`. `names` has what the user calls x, u, w, d and z."""
    if not isinstance(function, ca.Function) or function.n_out() not in (1, 2):
        raise InputError(
            "Give a casadi.Function that returns the states' equations, and then z if there is "
            'one, such as Function("f", [x, u], [dx]).'
        )
    roles = _roles(function, names, parameters)
    sizes = {role: function.numel_in(i) for i, role in enumerate(roles)}
    sizes["z"] = function.numel_out(1) if function.n_out() > 1 else 0
    if function.numel_out(0) != sizes["x"] or len(parameters) != sizes.get("p", 0):
        raise InputError(
            f"The function takes {sizes['x']} states and {sizes.get('p', 0)} parameters, but it "
            f"returns {function.numel_out(0)} equations, and parameters has {len(parameters)}."
        )
    named = {s: as_names(f"{s}_names", given, s, sizes.get(s, 0)) for s, given in names.items()}
    symbols = [ca.SX.sym(role, *function.size_in(i)) for i, role in enumerate(roles)]
    try:
        results = [ca.densify(each) for each in function.expand().call(symbols)]
        plain = ca.Function("plain", symbols, results)
    except RuntimeError:
        raise InputError(
            "The function must be made of plain arithmetic, without free symbols, integrators, "
            "interpolants or solvers. For a continuous plant, give dx/dt and continuous=True."
        ) from None
    texts, definitions = _texts(plain, [named.get(role, parameters) for role in roles])
    f, g = ({name: texts[i, j] for j, name in enumerate(named[s])} for i, s in enumerate("xz"))
    return {
        "states": f, "outputs": g, "definitions": definitions,
        "inputs": named["u"], "disturbances": named["w"], "measured": named["d"],
    }  # fmt: skip


def _roles(function: ca.Function, names: dict[str, Any], parameters: list[str]) -> list[str]:
    own = function.name_in()
    if "x" in own and set(own) <= set("xuwdp"):
        return own
    roles = ["x", "u", *(role for role in "wd" if names[role]), *["p"] * bool(parameters)]
    if len(roles) != len(own):
        raise InputError(
            f"The function has {len(own)} inputs, where {', '.join(roles)} are expected. Name them "
            "x, u, w, d and p, or give w_names, d_names and parameters for those that it has."
        )
    return roles


def _texts(
    function: ca.Function, inputs: list[Any]
) -> tuple[dict[tuple[int, int], str], dict[str, str]]:
    """Return the formula of each entry of each output, and the definitions that they name."""
    work: dict[int, str] = {}
    texts: dict[tuple[int, int], str] = {}
    definitions: dict[str, str] = {}
    for k in range(function.n_instructions()):
        operation = _OPERATIONS[function.instruction_id(k)]
        given, into = function.instruction_input(k), function.instruction_output(k)
        if operation == "OUTPUT":
            texts[into[0], into[1]] = work[given[0]]
        elif operation == "INPUT":
            work[into[0]] = inputs[given[0]][given[1]]
        elif operation == "CONST" and math.isfinite(value := function.instruction_constant(k)):
            work[into[0]] = f"({value!r})" if math.copysign(1, value) < 0 else repr(value)
        elif operation in _FORMATS:
            text = _FORMATS[operation].format(*(work[each] for each in given))
            if text.count("(") > _MOST_BRACKETS:
                definitions[name := f"_part{len(definitions) + 1}"] = text
                text = name
            work[into[0]] = text
        else:
            what = "a number that is not finite" if operation == "CONST" else operation.lower()
            raise InputError(
                f"The function uses {what}, whose slope rmpc cannot bound. It knows arithmetic, "
                "powers, sqrt, exp, log, the trigonometric and hyperbolic functions, fabs, fmin "
                "and fmax. In place of a jump such as sign or if_else, use a steep tanh."
            )
    return texts, definitions
