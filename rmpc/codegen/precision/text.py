"""Rewrite C from `double` to `float`, so that the templates are written only once."""

import re

import numpy as np

_MATH = (
    "fabs|sqrt|cbrt|hypot|pow|exp|exp2|expm1|log|log2|log10|log1p|erf|erfc|fmin|fmax|fmod|floor|"
    "ceil|round|copysign|a?(?:sin|cos|tan)h?|atan2"
)
_TOKEN = re.compile(
    r'(?P<kept>/\*.*?\*/|"(?:\\.|[^"\\])*")'
    r"|(?P<number>(?<![\w.])(?:\d+\.\d*|\.\d+|\d+(?=[eE]))(?:[eE][-+]?\d+)?(?![\w.]))"
    rf"|(?P<function>\b(?:{_MATH})(?=\())"
    r"|\bdouble\b|\bDBL_MANT_DIG < 53\b|\bDBL_",
    re.S,
)
_WORDS = {"double": "float", "DBL_MANT_DIG < 53": "FLT_MANT_DIG < 24", "DBL_": "FLT_"}
_LARGEST = float(np.finfo(np.float32).max)


def in_single(code: str) -> str:
    """Return the code with its types, literals and functions in single precision."""

    def rewritten(token: re.Match[str]) -> str:
        if token["number"]:
            return f"{np.float32(min(float(token[0]), _LARGEST))!s}f"
        return token["kept"] or _WORDS.get(token[0], f"{token[0]}f")

    return _TOKEN.sub(rewritten, code)
