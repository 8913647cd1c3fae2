"""The layout of the header's structs, read from its text, so that it is stated only once."""

import re

import numpy as np

_SCALARS = {"double": np.double, "float": np.single, "int": np.intc, "unsigned char": np.ubyte}


def state_layout(header: str, sizes: dict[str, int]) -> np.dtype:
    """Return `rmpc_state` as a structured type. Each length is a sum of `sizes`."""

    def length(text: str) -> int:
        return max(sum(int(sizes.get(term, term)) for term in re.findall(r"\w+(?![\w(])", text)), 1)

    types = {name: np.dtype(kind) for name, kind in _SCALARS.items()}
    code = re.sub(r"/\*.*?\*/", "", header, flags=re.S)
    for body, name in re.findall(r"typedef struct \{(.*?)\} (\w+);", code, re.S):
        fields = [
            (field, types[kind], tuple(map(length, re.findall(r"\[(.*?)\]", shape))))
            for kind, field, shape in re.findall(r"(\w[\w ]*) (\w+)((?:\[.*\])?);", body)
        ]
        types[name] = np.dtype(fields, align=True)
    return types["rmpc_state"]
