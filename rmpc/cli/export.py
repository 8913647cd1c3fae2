"""`rmpc export`."""

from dataclasses import replace
from pathlib import Path

import rmpc
from rmpc.cli.answer import YES, Answer
from rmpc.cli.control import Work, design_text, read_vector
from rmpc.cli.outputs import check_outputs, wrote
from rmpc.export.extraction import tightening_of
from rmpc.export.files import table_format
from rmpc.io.artifacts import is_artifact
from rmpc.model.problem import Problem
from rmpc.model.signals import reference_size
from rmpc.support.arrays import as_number
from rmpc.support.digits import count
from rmpc.synthesis.design import Design


def export(file: Path, output: Path, reference: str | None, back_off: float, work: Work) -> Answer:
    """Write the tightening of a saved design, or of a problem designed with the constant tube."""
    source: Problem | Design = (
        rmpc.load_design(file) if is_artifact(file) else replace(rmpc.load(file), tube="constant")
    )
    problem = source.problem if isinstance(source, Design) else source
    size = reference_size(problem)
    set_point = None if reference is None else read_vector("--reference", reference, size)
    as_number("--back-off", back_off, 0)
    table_format(output)
    check_outputs(file, output)
    design = work.design(source)
    tightening = tightening_of(design, reference=set_point, back_off=back_off)
    tightening.save(output)
    summary = (
        f"Exported {count(len(tightening.h), 'tightened limit')} and a terminal set of "
        f"{count(len(tightening.h_terminal), 'row')}.\n"
        "Plan from the nominal state, never from the measured one, and add the tube's feedback."
    )
    return Answer(YES, tightening.to_data(), [design_text(design), summary, wrote(output)])
