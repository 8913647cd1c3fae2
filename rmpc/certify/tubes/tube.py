"""Check everything that a tube claims (theory.md, "The tube")."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from flint import arb

from rmpc.certify.arithmetic.definite import is_positive
from rmpc.certify.arithmetic.envelopes import Envelope, as_balls, least, precise
from rmpc.certify.arithmetic.exact import Matrix, rational
from rmpc.certify.chains.chain import check_chain, check_reach
from rmpc.certify.evidence import Evidence, lag_weights, weigh_proofs
from rmpc.certify.loops import ErrorSystem, Feedback, Loop, error_system, observer
from rmpc.certify.records.design import Chain, PiecewiseSmallGain, SignalBound, Stability, Tube
from rmpc.certify.records.fields import (
    decay_rate,
    ensure,
    floats,
    instance,
    magnitudes,
    sequence,
    symmetric,
    within,
)
from rmpc.certify.small_gain.format_1 import small_gain_bounds
from rmpc.certify.small_gain.recursion import ImpulseBounds, check_recursion
from rmpc.certify.tubes.terminal import check_terminal
from rmpc.model.constraints import Signal
from rmpc.model.signals import signal_name
from rmpc.model.uncertainty import center_gain, place
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array

_CENTER_ROUNDING = 1e-9  # of a gain's size: another machine may round a centre otherwise


@precise()
def check_tube(problem: StandardForm, tube: Tube, recursed: Sequence[ImpulseBounds] = ()) -> None:
    """Prove a tube's bounds, its stability and its terminal ingredients.

    Args:
        recursed: What `bounds_on` has just returned for each of `tube.piecewise`, on this tube's
            `exact_error_system`. The designer passes it, so as not to run that check twice.

    Raises:
        InvalidCertificateError: The message names the part that is not proved.
    """
    instance("A tube", tube, Tube)
    bounds = [instance("A bound", each, SignalBound) for each in sequence("signals", tube.signals)]
    carried = len(bounds) > len(bounded_signals(problem))
    system = exact_error_system(problem, tube.K, tube.L, tube.center, carried=carried)
    signals = bounded_signals(problem, carried=carried)
    _check_center(problem, tube.center)
    ensure(
        [instance("signal", bound.signal, Signal) for bound in bounds] == signals,
        "There must be a bound for each constrained signal, then for each other measured one.",
    )
    with within("small gain"):
        proofs = sequence("piecewise", tube.piecewise)
        shared = list(recursed) or [check_recursion(system.loop, proof) for proof in proofs]
    if tube.stability is not None or not shared:
        check_stability(system.loop, tube.state_scale, tube.stability)
    if tube.small_gain is not None:
        with within("small gain"):
            table = small_gain_bounds(system.loop, tube.small_gain)
            shared.append(ImpulseBounds(table, tube.small_gain.rate, table[:0], table[:0]))
    radii, ellipsoid = _constant_inputs(problem, tube, system), None
    if tube.ellipsoid is not None or tube.ellipsoid_proof is not None:
        with within("ellipsoid"):
            ensure(radii is not None, "Only a constant tube has one.")
            ellipsoid = symmetric("Q", tube.ellipsoid, system.loop.nx)
            proof = instance("Its proof", tube.ellipsoid_proof, Chain)
            check_reach(system.loop, proof, ellipsoid, radii or {}, superposed=True)

    for row, bound in enumerate(bounds):
        with within(signal_name(problem, signals[row])):
            loop = system.loop.with_output(row)
            evidence = weigh_proofs(loop, bound.proofs, superposed=True)
            for each in shared:
                evidence.add(each, row)
            _check_margins(system, bound, evidence)
            _check_impulses(system, bound, evidence)
            _check_energy(system, bound, evidence, problem.tube == "conic")
            if radii is None:
                ensure(bound.total is None, "Only a constant tube has a total.")
            else:
                _check_total(system, loop, bound, evidence, radii, ellipsoid)
    with within("terminal"):
        check_terminal(problem, Matrix.of(tube.center), signals, tube.terminal)


def bounded_signals(problem: StandardForm, *, carried: bool = False) -> list[Signal]:
    """Return the constrained signals, then the other measured ones, which watch the tube.

    The controller's own `carried` states tell it nothing new, but older designs bound them too.
    """
    plant, constrained = problem.plant, [limit.signal for limit in problem.limits]
    kind, count = "x", plant.nx - plant.carried_states * (not carried)
    if problem.measurement:
        kind, count = "y", len(problem.measurement.C)
    return list(dict.fromkeys(constrained + [Signal(kind, i) for i in range(count)]))


def exact_error_system(
    problem: StandardForm, K: Array, L: Array | None, center: Array, *, carried: bool = False
) -> ErrorSystem:
    """Return the error system of a tube with these gains, for its `bounded_signals`."""
    signals = bounded_signals(problem, carried=carried)
    exact = Matrix.of(floats("center", center, problem.plant.np, problem.plant.nq))
    start = problem.measurement.initial_error if problem.measurement else None
    return error_system(problem, exact, _feedback(problem, K, L, exact), signals, start)


def check_stable(loop: Loop, stability: Stability) -> None:
    """Prove that the loop is well-posed, and that its state decays exponentially for each Δ."""
    if isinstance(instance("stability", stability, Stability).proof, Chain):
        check_stability(loop, stability.state_scale, stability.proof)
        return
    with within("stability"):
        check_recursion(loop, instance("The proof", stability.proof, PiecewiseSmallGain))


def check_stability(loop: Loop, state_scale: object, chain: object) -> None:
    """Prove that the loop is well-posed, that effects add, and that its whole state is bounded."""
    for block in loop.uncertainty:
        ensure(
            block._additive,
            "Effects of separate inputs are added here, so a CustomIQC must be linear.",
        )
    with within("stability"):
        scale = floats("state_scale", state_scale, loop.nx)
        ensure((scale > 0).all(), "state_scale must be positive.")
        z = Matrix.of(scale[:, None] * np.eye(*loop.x_next.shape))
        proof = instance("The proof", chain, Chain)
        check_chain(replace(loop, z=z), proof, "peak", superposed=True)
        ensure(len(proof.inputs) == len(loop.sizes), "The proof leaves out an input.")


def _check_center(problem: StandardForm, center: Array) -> None:
    """The bounds hold for any centre, but a controller relies on the class's own.

    It takes a delay line that is full of a past input for one at rest, which needs a centre of
    exactly zero there. And it closes the nominal model in floats, which a wild centre would ruin.
    """
    expected, allowed = center_gain(problem.uncertainty), np.zeros(np.shape(center))
    for at in place(problem.uncertainty):
        if not at.block._ignores_constants:
            size = np.abs(at.block._center) + at.block._spread
            allowed[at.p, at.q] = _CENTER_ROUNDING * size
    ensure((np.abs(center - expected) <= allowed).all(), "center is not the centre of the class.")


def _feedback(problem: StandardForm, K: Array, L: Array | None, center: Matrix) -> Feedback:
    nx, nu, measurement = problem.plant.nx, problem.plant.nu, problem.measurement
    if problem.feedback is not None:
        K = floats("K", K, *problem.feedback.D.shape)
        ensure(_same(K, problem.feedback.D) and L is None, "K is not the problem's feedback.")
        return Feedback.of(problem.feedback)
    K = floats("K", K, nu, nx)
    ensure(_same(K, problem.K), "K is not the problem's tube gain.")
    if measurement is None:
        ensure(L is None, "L needs a measurement.")
        return Feedback(Matrix.zeros(0, 0), Matrix.zeros(0, nx), Matrix.zeros(nu, 0), Matrix.of(K))
    L = floats("L", L, nx, len(measurement.C))
    ensure(_same(L, measurement.L), "L is not the problem's observer gain.")
    return observer(problem, center, Matrix.of(K), Matrix.of(L))


def _same(found: Array, fixed: Array | None) -> bool:
    return fixed is None or np.array_equal(found, fixed)


def _constant_inputs(
    problem: StandardForm, tube: Tube, system: ErrorSystem
) -> dict[int, float] | None:
    """Return the radius of each input that the `constant` tube covers; None for other tubes."""
    if problem.tube != "constant":
        ensure(tube.q_max is None, "Only a constant tube has q_max.")
        return None
    q_max = magnitudes("q_max", tube.q_max, len(system.plan))
    ensure(_same(q_max, problem.q_max), "q_max is not the problem's.")
    return dict.fromkeys(system.disturbances, 1.0) | dict(
        zip(system.plan, q_max.tolist(), strict=True)
    )


def _check_margins(system: ErrorSystem, bound: SignalBound, evidence: Evidence) -> None:
    margin, growth = magnitudes("margin", bound.margin), magnitudes("growth", bound.growth, None)
    steady = evidence.peak(dict.fromkeys(system.disturbances, 1.0))
    ensure(
        steady <= float(margin), f"margin {float(margin):g} is below the proved {float(steady):g}."
    )
    ensure((np.diff(growth, append=margin) >= 0).all(), "growth must rise towards margin.")
    if len(growth):
        sums = evidence.effects(system.disturbances, len(growth)).cumsum()
        for k, (proved, claimed) in enumerate(zip(sums, as_balls(growth), strict=True)):
            ensure(proved <= claimed or steady <= claimed, f"growth is too low at step {k}.")


def _check_impulses(system: ErrorSystem, bound: SignalBound, evidence: Evidence) -> None:
    rate = decay_rate("rate", bound.rate)
    impulse = magnitudes("impulse", bound.impulse, None, len(system.plan))
    initial = magnitudes("initial", bound.initial, None)
    ensure(len(impulse) and len(initial), "impulse and initial must have at least one lag.")
    for c, block in enumerate(system.plan):
        covered = Envelope.of(impulse[:, c], rate).covers([evidence.impulses(block)])
        ensure(covered, f"impulse is below what is proved for channel {c + 1}.")
    after_the_kick = [[f.after(1) for f in evidence.impulses(b)] for b in system.initial]
    ensure(Envelope.of(initial, rate).covers(after_the_kick), "initial is below what is proved.")


def _check_energy(system: ErrorSystem, bound: SignalBound, evidence: Evidence, conic: bool) -> None:
    energy = magnitudes("energy", bound.energy, None, len(system.plan))
    rate = decay_rate("energy_rate", bound.energy_rate)
    if not system.plan or not (conic or len(energy)):
        return
    ensure(len(energy), "A conic tube needs energy.")
    claimed = dict(zip(system.plan, (Envelope.of(h, rate) for h in energy.T), strict=True))
    # The weights of different chains cannot be mixed: one chain must serve all lags and channels.
    options = (dict(zip(chain.inputs, lag_weights(chain), strict=True)) for chain in evidence.peaks)
    ensure(
        any(all(b in h and claimed[b].covers([[h[b]]]) for b in claimed) for h in options),
        "energy is below what is proved.",
    )


def _check_total(
    system: ErrorSystem,
    loop: Loop,
    bound: SignalBound,
    evidence: Evidence,
    radii: dict[int, float],
    ellipsoid: Matrix | None,
) -> None:
    total = float(magnitudes("total", bound.total))
    if ellipsoid is not None and loop.z[:, loop.nx :].is_zero():
        c = loop.z[:, : loop.nx]
        if is_positive(ellipsoid * rational(total) ** 2 - c.T @ c, strict=False):
            return
    parts = ({b: radii[b] for b in blocks} for blocks in (system.disturbances, system.plan))
    proved = least([evidence.peak(radii), sum(map(evidence.peak, parts), arb(0))])
    ensure(proved <= total, f"total {total:g} is below the proved {float(proved):g}.")
