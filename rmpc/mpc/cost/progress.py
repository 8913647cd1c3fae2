"""Watch that the input comes to rest, or else detach the cost (theory.md, "Convergence").

A *swing* is the way of one input from a turning point to the next. It is a *strike* if it is no
smaller than those before it, and the loop no nearer to its target. Inputs are in units of their
typical sizes.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from rmpc.analysis.loop import spectral_radius
from rmpc.certify.records.design import Regulator
from rmpc.model.sets import unit_balls
from rmpc.mpc.cost.goal import Goal, Mode
from rmpc.mpc.cost.objective import Cost
from rmpc.mpc.cost.target import Aim
from rmpc.support.arrays import Array

STILL = 1e-5  # an input that turns by less is at rest; the solvers agree to about this
SMALLER = 0.85  # of the swing before: one that shrinks so fast is dying out
NEARER = 0.98  # of the least squared distance so far: that is progress, however slow
STRIKES = 3  # an ordinary transient has up to two
FARTHER = 4.0  # times that: the loop is getting worse, so there is no need to wait for it to settle
RUNAWAY = 16.0  # times the first squared distance, or a typical one: the loop is diverging
PATIENCE = 100, 5
"""Steps at a limit, and windows. After both, w excuses half as much, and soon nothing."""
REGULAR = 0.9995, 1.25  # times the swing before: noise seldom repeats itself so well
REPEATS = 12  # regular swings in a row, which end the excuse of w until it is seen to cause them
NEW_AIM = 0.1  # of the last swing: a set-point or d that moves by less does not explain it
NOISE = 0.2  # of the swing that detached the cost: if such swings go on, w is their cause
MOVED = 1e-3  # an input that leaves its rest by this much has met a new disturbance
LEARNING_RATE = 1.5  # of the lasting error per window; each swing that does not die out slows it
LEARNING_TIME = 12  # slow windows, after which the lasting error is frozen
ANCHORED_FROM = 2  # retries; a detached plan converges in practice, and an anchored one provably
_WINDOW = (10, 300)  # the fewest and the most steps in which a loop is taken to settle
_SETTLED = 3  # time constants


class Leg(NamedTuple):
    """One input since its last turning point.

    Attributes:
        direction: +1 if it rises, −1 if it falls.
        start, extreme: Where it turned, and how far it has come.
        farthest, bound: The largest squared distance on the way, and whether a limit bound.
        allowed, record: A swing, and a squared distance, below which a leg makes progress.
        since: The age at which the last one did.
    """

    start: float
    extreme: float
    direction: float = 1.0
    farthest: float = 0.0
    bound: bool = False
    allowed: float = inf
    record: float = inf
    strikes: int = 0
    since: int = 0


class Progress(NamedTuple):
    """What the watch remembers.

    Attributes:
        legs, ripples: For each input: in swings that w does not excuse, and in all.
        asked, age: `Aim.asked` when the mode or the aim last changed, and the steps since then.
        swing: The last one; in a detached mode, the one that caused it.
        pressed: The steps since then at which a limit bound, or the LQR had no proof.
        runaway: The squared distance that must not be passed.
        retry_below: One from which the LQR has not yet failed, and may be tried again.
        excused, shaken: w may have caused the swings that detached the cost, and did.
        unstable: They came with no limit binding, or the LQR is fragile, so it is not to be tried.
        waited, rest: The steps near the target since learning ended, and u and the LQR's u then.
    """

    legs: tuple[Leg, ...]
    ripples: tuple[Leg, ...]
    mode: Mode = Mode.ANSWERING
    lasting: Array = np.zeros(0)
    asked: Array | None = None
    age: int = 0
    swing: float = 0.0
    pressed: int = 0
    runaway: float = inf
    retry_below: float = 0.0
    retries: int = 0
    excused: bool = False
    shaken: bool = False
    unstable: bool = False
    waited: int = 0
    rest: Array = np.zeros(0)


class Watch:
    """The tables of the watch.

    Attributes:
        proved: The LQR is robustly stable, so swings count only where a limit binds.
        fragile: It is known not to be, so the cost is detached from the second step on.
        window, slow_window: The steps in which the LQR settles, and all other loops too.
        size: That of each input.
        weights: The squared distance from the target is weights·(x̂ − x_s, u − u_s)².
        by_w, by_q: The swing of each input that w and noise can explain under the LQR, and that
            which a varying Δ can, per unit of the steady |q|.
        q: Gives that q from (x_s, u_s).
    """

    def __init__(self, cost: Cost, regulator: Regulator, decay: float) -> None:
        """`decay` is the estimator's."""
        online, nominal, G = cost.online, cost.online.nominal, cost.online.nominal.plant
        problem, K, (x_size, self.size) = online.problem, online.lqr.K, nominal.sizes
        linear = problem.terms is None  # or else the LQR is another one at each step
        self.proved = linear and regulator.stability is not None
        self.fragile = linear and bool(regulator.fragile)
        self.window = max(_settles(spectral_radius(cost.steady.Phi)), problem.horizon)
        self.slow_window, self._K = max(_settles(max(cost.error.decay, decay)), self.window), K
        self.patience = max(PATIENCE[0], PATIENCE[1] * self.window)
        on_u = np.linalg.inv(cost.steady.unit_move @ cost.steady.unit_move.T)
        weights = np.r_[np.diag(online.lqr.P), np.diag(on_u)]
        self.weights = weights / (weights @ np.r_[x_size, self.size] ** 2)

        pushes, noise = nominal.pushes, np.zeros((G.nx, 0))
        if problem.measurement and regulator.L is not None:
            noise = regulator.L @ unit_balls(problem.measurement.noise, regulator.L.shape[1]).factor
        spreads = [np.zeros((0, 0)), *(b._spread * (not b._lti) for b in problem.uncertainty)]
        causes, total = np.hstack([pushes, noise, G.Bp]), 0.0
        for _ in range(self.window):
            total, causes = total + np.abs(K @ causes), cost.steady.Phi @ causes
        swings = 2 * total / self.size[:, None]
        by_w, by_p = np.split(swings, [causes.shape[1] - G.np], axis=1)
        self.by_w, self.by_q = by_w.sum(axis=1), by_p @ block_diag(*spreads)
        self.q = np.hstack([G.Cq, G.Dqu])

    def begin(self, u: Array) -> Progress:
        """Return the progress of a run that has none."""
        legs = tuple(Leg(value, value) for value in (u / self.size).tolist())
        return Progress(legs, legs, unstable=self.fragile)

    def after(
        self,
        past: Progress,
        goal: Goal,
        aim: Aim,
        u: Array,
        error: tuple[Array, Array],
        binds: bool,
    ) -> Progress:
        """Return the progress after a step, with the mode of the next."""
        if self.proved and past.asked is None and not binds:
            return past
        steady = np.concatenate([aim.x, aim.u])
        distance = float(self.weights @ (np.concatenate([goal.estimate.x, u]) - steady) ** 2)
        u, asked = u / self.size, aim.asked / self.size
        if past.asked is None:
            past = past._replace(lasting=_unlearnt(error, goal))
        if past.asked is None or np.abs(asked - past.asked).max() > STILL + NEW_AIM * past.swing:
            past = _again(past._replace(asked=asked), distance, 0)
        if past.mode is not Mode.ANSWERING:
            seen = np.concatenate([*error, goal.estimate.load])
            return self._detached(past, seen, u, self._K @ goal.estimate.x / self.size, distance)

        counts = binds or not self.proved
        age, pressed, swing = past.age + 1, past.pressed + counts, past.swing
        explained = (self.by_w + self.by_q @ np.abs(self.q @ steady)).tolist()
        fade = 1 / (1 + (pressed / (self.patience * (1 + past.retries))) ** 6)
        legs, caught = [], (distance > past.runaway and counts, False, not binds)
        for leg, value, most in zip(past.legs, u.tolist(), explained, strict=True):
            leg, done = _followed(leg, value, STILL + fade * most, distance, binds)
            if done:
                swing = abs(done.extreme - done.start)
                if done.bound or not self.proved:
                    leg = _judged(leg, swing, done.farthest, age)
                stalled = age - leg.since >= self.window or done.farthest > FARTHER * leg.record
                if leg.strikes >= STRIKES and stalled:
                    caught = True, swing <= most, swing > most and not done.bound
            legs.append(leg)
        now = past._replace(legs=tuple(legs), age=age, pressed=pressed, swing=swing)
        if not (past.retries and past.shaken):
            pairs = zip(past.ripples, u.tolist(), strict=True)
            now = now._replace(ripples=tuple(_rippled(*pair, counts) for pair in pairs))
            for leg, last in zip(now.ripples, past.ripples, strict=True):
                if (
                    leg.strikes > max(last.strikes, REPEATS)
                    and age >= self.window
                    and not caught[0]
                ):
                    grows = REGULAR[0] * leg.allowed > last.allowed and not (binds or self.proved)
                    now, caught = now._replace(swing=leg.allowed), (True, not grows, grows)
        if not caught[0]:
            return now
        return _again(now, distance, now.retries)._replace(
            mode=Mode.DETACHED, lasting=_unlearnt(error, goal),
            excused=caught[1], unstable=caught[2],
            retry_below=min(distance, *(leg.record for leg in legs)) / FARTHER,
        )  # fmt: skip

    def _detached(
        self, past: Progress, error: Array, u: Array, wish: Array, distance: float
    ) -> Progress:
        """`wish` is the LQR's input, which shows a disturbance whatever the tube's gain is."""
        age, wait, retry = past.age + 1, (1 + past.retries) * self.window, past.retries + 1
        legs, least = [], STILL + NOISE * past.swing * past.excused
        for leg, value in zip(past.legs, wish.tolist(), strict=True):
            leg, done = _followed(leg, value, least, distance, False)
            if done and age > wait:
                swing = abs(done.extreme - done.start)
                lasts = swing >= SMALLER * leg.allowed
                leg = leg._replace(allowed=swing, strikes=leg.strikes + lasts)
            legs.append(leg)
        now, turns = past._replace(legs=tuple(legs), age=age), max(leg.strikes for leg in legs)
        nearer = age > wait and distance < past.retry_below and retry <= ANCHORED_FROM
        noisy = past.excused and turns >= STRIKES and distance <= 1
        if (nearer and not past.unstable) or noisy:
            return _again(now._replace(shaken=noisy), distance, retry)
        if age <= LEARNING_TIME * self.slow_window:
            share = LEARNING_RATE / (self.window * (1 + turns)) * (age > self.window)
            return now._replace(lasting=past.lasting + share * (error - past.lasting))
        anchor, inputs = past.retries >= ANCHORED_FROM, np.array([u, wish])
        if past.waited < wait:
            waited = past.waited + (distance <= 1 or not anchor)
            now = now._replace(waited=waited, rest=inputs)
        elif (moved := np.abs(inputs - past.rest).max(axis=1))[1] > MOVED:
            return _again(now, distance, retry)
        else:
            anchor |= moved[0] > STILL / 2
        return now._replace(mode=Mode.ANCHORED) if anchor else now


def _settles(radius: float) -> int:
    steps = np.clip(_SETTLED / max(1 - radius, 1e-9), *_WINDOW)
    return round(float(f"{steps:.6g}"))  # ties then fall alike on every machine


def _unlearnt(error: tuple[Array, Array], goal: Goal) -> Array:
    """Return the lasting error from which learning starts: none, but for the estimated load."""
    return np.concatenate([0 * error[0], 0 * error[1], goal.estimate.load])


def _again(past: Progress, distance: float, retries: int) -> Progress:
    """Start counting afresh, with the error answered unless the LQR itself is unstable."""
    return past._replace(
        legs=tuple(Leg(*leg[:3]) for leg in past.legs),
        ripples=tuple(Leg(*leg[:3]) for leg in past.ripples),
        mode=Mode.DETACHED if past.unstable else Mode.ANSWERING,
        runaway=RUNAWAY * max(distance, 1.0),
        retries=retries, age=0, pressed=0, waited=0,
    )  # fmt: skip


def _followed(
    leg: Leg, value: float, least: float, distance: float, binds: bool
) -> tuple[Leg, Leg | None]:
    """Return the leg one step later, and the one that has ended if it has turned by `least`."""
    leg = leg._replace(farthest=max(leg.farthest, distance), bound=leg.bound or binds)
    onward = leg.direction * (value - leg.extreme)
    if onward < -least:
        return Leg(leg.extreme, value, -leg.direction, distance, binds, *leg[5:]), leg
    return leg._replace(extreme=value) if onward > 0 else leg, None


def _rippled(leg: Leg, value: float, counts: bool) -> Leg:
    """Return the leg one step later. Its strikes are the regular swings in a row."""
    leg, done = _followed(leg, value, STILL, 0.0, counts)
    if done is None:
        return leg
    swing = abs(done.extreme - done.start)
    regular = done.bound and REGULAR[0] * leg.allowed <= swing <= REGULAR[1] * leg.allowed
    return leg._replace(allowed=swing, strikes=leg.strikes + 1 if regular else 0)


def _judged(leg: Leg, swing: float, farthest: float, age: int) -> Leg:
    """Return the next leg, with the verdict on a swing. Both marks fall with each that passes."""
    if farthest < NEARER * leg.record:
        return leg._replace(record=farthest, allowed=min(leg.allowed, swing), strikes=0, since=age)
    if swing < SMALLER * leg.allowed:
        return leg._replace(allowed=max(swing, SMALLER * leg.allowed / 2))
    return leg._replace(allowed=swing, strikes=leg.strikes + 1)
