"""The generated controller as an FMI 2.0 co-simulation, with its sources."""

import ctypes
import io
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from importlib import resources
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from rmpc.codegen import library
from rmpc.codegen.source import Source
from rmpc.codegen.writer import Writer, defines
from rmpc.mpc.tables import Tables
from rmpc.support.arrays import Array

_PLATFORMS = {"linux": ("linux", "so"), "darwin": ("darwin", "dylib"), "win32": ("win", "dll")}
_STAND_IN = "fmi2Functions.h"
_UNDATED = (1980, 1, 1, 0, 0, 0)  # so that one design gives one file
_FLAGS = {
    "outcome": ("Integer", "What the step returned: 0 is optimal, and below 0 there is no plan"),
    "guaranteed": ("Boolean", "The limits hold from this step on, as long as the model does"),
}


class _Signal(NamedTuple):
    """A vector, or a matrix with a row per step. `labels` names its columns."""

    name: str
    causality: str
    start: Array
    labels: Sequence[str]


def fmu(tables: Tables, source: Source) -> bytes:
    """Return the FMU. Where there is a C compiler, it holds a binary for this platform too."""
    prefix, signals = source.prefix, _signals(tables, source.sizes)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source.header + source.code)}}}"
    sample = tables.design.problem.plant.dt
    sources = {
        f"{prefix}.h": source.header,
        f"{prefix}.c": source.code,
        f"{prefix}_fmu.c": _wrapper(source, signals, guid, sample),
    }
    files = {"modelDescription.xml": _description(prefix, signals, guid, sample)}
    files |= {f"sources/{name}": text.encode() for name, text in sources.items()}
    if sys.platform in _PLATFORMS and library.find_compiler():
        (system, ending), bits = _PLATFORMS[sys.platform], 8 * ctypes.sizeof(ctypes.c_void_p)
        with tempfile.TemporaryDirectory() as scratch:
            built = library.portable(sources | {_STAND_IN: _text(_STAND_IN)}, Path(scratch))
            files[f"binaries/{system}{bits}/{prefix}.{ending}"] = built.read_bytes()
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name, _UNDATED)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _signals(tables: Tables, sizes: dict[str, int]) -> list[_Signal]:
    """Return the inputs, the parameters and the outputs, in the order of their value references."""
    problem, signals, plant = tables.design.problem, tables.signals, tables.design.problem.plant
    x = (
        signals.first_estimate(None, np.zeros(0))[: signals.physical]
        + signals.x_op[: signals.physical]
    )
    y = signals.y_op if problem.measurement else np.r_[x, signals.y_op[len(x) :]]
    d = np.tile(signals.d_center if plant.nd else [], (sizes["RMPC_ND_ROWS"], 1))
    u, rows = signals.last_input(None) + signals.u_op, (sizes["RMPC_PRICE_ROWS"], plant.nu)
    return [
        _Signal("y", "input", y[: sizes["RMPC_NY"]], () if problem.measurement else plant.x_names),
        _Signal("reference", "input", signals.tracked_op, ()),
        _Signal("d", "input", d if tables.preview else d[0], plant.d_names),
        _Signal("price", "input", np.zeros(rows if rows[0] else 0), plant.u_names),
        _Signal("estimate", "parameter", x if problem.measurement else x[:0], plant.x_names),
        _Signal("last_input", "parameter", u, plant.u_names),
        _Signal("u", "output", u, plant.u_names),
        _Signal("target", "output", signals.tracked_op, ()),
    ]


def _wrapper(source: Source, signals: list[_Signal], guid: str, sample: float | None) -> str:
    names = [*(each.name.upper() for each in signals), "REALS"]
    places = accumulate((each.start.size for each in signals), initial=0)
    macros = {name: (at, "a value reference") for name, at in zip(names, places, strict=True)}
    out = Writer()
    out.array("starts", np.concatenate([each.start.ravel() for each in signals]))
    variables = [
        f'#define GUID "{guid}"',
        defines({"SAMPLE": (sample or 0.0, "0 for one at each step")} | macros),
        out.text.replace("double", "fmi2Real"),
    ]
    return source.filled(source.typed(_text("fmu.c")), variables="\n".join(variables))


def _description(prefix: str, signals: list[_Signal], guid: str, sample: float | None) -> bytes:
    add = ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=prefix,
        guid=guid,
        description="A robust MPC. Its input must be applied in the sample of its measurement.",
        generationTool="rmpc",
        variableNamingConvention="structured",
    )
    abilities = dict.fromkeys(("canGetAndSetFMUstate", "canSerializeFMUstate"), "true")
    files = add(add(root, "CoSimulation", abilities, modelIdentifier=prefix), "SourceFiles")
    for name in (f"{prefix}.c", f"{prefix}_fmu.c"):
        add(files, "File", name=name)
    add(add(root, "LogCategories"), "Category", name="logAll")
    add(root, "DefaultExperiment", startTime="0", stepSize=repr(float(sample or 1)))
    variables = add(root, "ModelVariables")
    for at, (name, causality, start, label) in enumerate(_scalars(signals)):
        kind = {"variability": "fixed" if causality == "parameter" else "discrete"}
        kind |= {"name": name, "causality": causality, "description": label}
        variable = add(variables, "ScalarVariable", kind, valueReference=str(at))
        add(variable, "Real", {} if causality == "output" else {"start": repr(start)})
    for name, (of, label) in _FLAGS.items():
        kind = {"name": name, "causality": "output", "variability": "discrete"}
        add(add(variables, "ScalarVariable", kind, description=label, valueReference="0"), of)
    structure = add(root, "ModelStructure")
    for group in (add(structure, "Outputs"), add(structure, "InitialUnknowns")):
        for index, variable in enumerate(variables, 1):
            if variable.get("causality") == "output":
                add(group, "Unknown", index=str(index))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _scalars(signals: list[_Signal]) -> Iterator[tuple[str, str, float, str]]:
    for name, causality, start, labels in signals:
        for index, value in np.ndenumerate(start):
            label = labels[index[-1]] if index[-1] < len(labels) else ""
            entry = f"{name}[{','.join(str(i + 1) for i in index)}]"
            yield entry, causality, float(value), "".join(filter(str.isprintable, label))


def _text(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="ascii")
