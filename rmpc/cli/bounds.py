"""`rmpc gain` and `rmpc reach`."""

from pathlib import Path
from typing import Any

from rmpc.analysis.gain import peak_gain
from rmpc.analysis.reach import reachable_set
from rmpc.certify.records.design import Certificate, Chain
from rmpc.cli.answer import YES, Answer, to_json
from rmpc.cli.outputs import check_outputs, save_plot, wrote
from rmpc.cli.terminal import table
from rmpc.io.disk import write_atomically
from rmpc.io.problem_file import load
from rmpc.members.realisations import Witness
from rmpc.model.plant import Plant
from rmpc.report.extents import extents
from rmpc.simulation.replay import replay
from rmpc.support.digits import count, down, exact, percent, up
from rmpc.support.errors import InputError

_DIGITS = 6
_LONGEST_DELTA = 40
_LARGEST_PRINTED_Q = 4


def gain(
    file: Path, output: Path | None, witness: Path | None, plot: Path | None, **settings: Any
) -> Answer:
    """Bracket the peak of ‖z‖."""
    problem = load(file)
    check_outputs(file, output, witness, plot=plot)
    bound = peak_gain(problem.plant, problem.uncertainty, problem.disturbance, **settings)
    if output is not None:
        bound.save(output)
    if witness is not None:
        _save_witness(problem.plant, bound.witness, witness)
    save_plot(bound, plot)

    reached = f"reached in {count(len(bound.witness.w), 'step')}"
    if problem.uncertainty and len(str(bound.witness.delta)) <= _LONGEST_DELTA:
        reached += f", with {bound.witness.delta}"
    elif witness is None:
        reached += "; --witness writes that run"
    rows = [
        ("upper bound", up(bound.upper, _DIGITS), _proved(bound.certificate)),
        ("lower bound", down(bound.lower, _DIGITS), reached),
        ("gap", percent(bound.gap), ""),
    ]
    if bound.l1_upper is not None:
        rows.append(("l1 norm", up(bound.l1_upper, _DIGITS), "upper bound"))
    data = {key: getattr(bound, key) for key in ("upper", "lower", "rho", "gap", "l1_upper")}
    heading = "The peak of ‖z‖ from rest, over all disturbances and admissible Δ:"
    return Answer(YES, data, [heading, table(rows, "<<<"), wrote(output, witness, plot)])


def reach(file: Path, output: Path | None, plot: Path | None, **settings: Any) -> Answer:
    """Enclose the reachable states."""
    problem = load(file)
    if problem.plant.Cy is not None:
        raise InputError(
            "Transfer functions have no states to enclose. `rmpc gain` bounds their outputs."
        )
    check_outputs(file, output, plot=plot)
    found = reachable_set(problem.plant, problem.uncertainty, problem.disturbance, **settings)
    if output is not None:
        found.save(output)
    save_plot(found, plot)

    points = count(len(found.points), "reached point")
    summary = [
        ("−log det Q", up(found.neg_log_det, _DIGITS), _proved(found.certificate)),
        ("at best", down(found.neg_log_det_lower, _DIGITS), f"for any ellipsoid around {points}"),
        ("gap", percent(found.gap), "of the mean semi-axis"),
    ]
    states = [("state", "proved |x| ≤", "reached")] + [
        (name, up(extent, _DIGITS), down(abs(reached).max(), _DIGITS))
        for name, extent, reached in zip(
            problem.plant.x_names, extents(found.Q), found.points.T, strict=True
        )
    ]
    # A rounded Q would prove nothing, so it is printed in full or not at all.
    matrix = "--json prints Q."
    if len(found.Q) <= _LARGEST_PRINTED_Q:
        rows = [["" if i else "Q =", *map(exact, row)] for i, row in enumerate(found.Q)]
        matrix = table(rows, "<" + ">" * len(rows))
    keys = ("Q", "neg_log_det", "rho", "neg_log_det_lower", "gap", "points")
    heading = "xᵀQx ≤ 1 at all times from rest, for all disturbances and admissible Δ:"
    text = [heading, table(summary, "<<<"), table(states, "<>>"), matrix, wrote(output, plot)]
    return Answer(YES, {key: getattr(found, key) for key in keys}, text)


def _proved(certificate: Certificate) -> str:
    proof = certificate.proof
    if not isinstance(proof, Chain):
        return "verified exactly, from the impulse response"
    return f"verified exactly, at rho = {proof.rho:.6g} with look-back {len(proof.P) - 1}"


def _save_witness(plant: Plant, witness: Witness, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        replay(plant, witness).to_csv(path)
    else:
        data = {"peak": witness.peak, "w": witness.w, "delta": witness.delta.to_data()}
        write_atomically(path, to_json(data) + "\n")
