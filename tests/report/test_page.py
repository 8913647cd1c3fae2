from html.parser import HTMLParser

import numpy as np
import pytest

import rmpc
from rmpc.report.figures import FIGURES, draw_figures
from rmpc.report.page import page
from rmpc.report.results import Results, limit_rows

NAME, HOSTILE = "<b>$x_1", '</text><script src="a.js">$y$ &amp;'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.words, self.drawn, self._svg = set(), [], [], [], False
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self._svg |= tag == "svg"
        self.links += [value for key, value in attributes if key.endswith(("href", "src"))]

    def handle_endtag(self, tag):
        self._svg &= tag != "svg"

    def handle_data(self, data):
        (self.drawn if self._svg else self.words).append(data)


def findings_of(design, runs=3, **more):
    return Results("task", design, rmpc.verify(design), rmpc.simulate(design, runs=runs), **more)


@pytest.fixture(scope="module")
def named():
    plant = rmpc.Plant(
        [[1, 0.2], [0, 1]], Bu=[0, 0.2], Bw=[0, 0.2], Bp=[0, 0.2], Dqu=1, x_names=[NAME, HOSTILE]
    )
    limits = rmpc.Constraints(x_min=[-2, -1], x_max=[2, 1], u_min=-2, u_max=2)
    problem = rmpc.Problem(
        plant,
        rmpc.Interval([-0.1, 0.1]),
        rmpc.Box(0.1),
        limits,
        K=[-4, -3.4],
        x0=[1.5, 0],
        steps=12,
    )
    return findings_of(rmpc.design(problem, effort="low"), warnings=("<i>Mind this.",))


def test_the_page_is_self_contained_and_names_stay_text(named):
    figures = draw_figures(named)
    assert all(each.svg and each.png for name, each in figures.items() if name != "polytopes")
    parsed = Page(page(named, figures))
    assert not parsed.tags & {"b", "i", "script"}
    assert all(link.startswith(("#", "data:")) for link in parsed.links)
    assert {NAME, HOSTILE, f"{NAME}.max", f"error of {NAME}"} <= set(parsed.drawn)
    assert {f"{HOSTILE}.min", "<i>Mind this.", *named.verdict.assumptions} <= set(parsed.words)
    order = [
        "Proved, and held in simulation",
        "Beside a plain MPC",
        "What is proved",
        "Constraints",
        "Closed loop",
    ]
    assert sorted(order, key=parsed.words.index) == order


def test_the_table_errs_on_the_safe_side_and_splits_the_tube(named):
    campaign = named.campaign
    rows = limit_rows(named.design, campaign)
    for i, (row, margin) in enumerate(zip(rows, named.design.margins, strict=True)):
        assert margin.margin <= float(row.margin) <= 1.002 * margin.margin
        assert 0 <= float(row.slack) <= campaign.approaches[i].slack
        plans = campaign.contrast().predictions.values()
        widest = max((p.disturbance_margin + p.uncertainty_margin)[:, i].max() for p in plans)
        assert min(float(row.by_disturbance), float(row.by_uncertainty)) > 0
        parts = float(row.by_disturbance) + float(row.by_uncertainty)
        assert parts == pytest.approx(widest, rel=2e-3)


def test_every_figure_is_legible(named, legible):
    for name, (_, draw) in FIGURES.items():
        assert name == "polytopes" or legible(draw(named)[0])


def test_a_failed_figure_does_not_cost_the_report(named, monkeypatch):
    def fail(*_, **__):
        raise rmpc.NotCertifiableError("The solver failed.")

    monkeypatch.setattr("rmpc.report.figures.FIGURES", {"set": FIGURES["reachable-set"]})
    monkeypatch.setattr("rmpc.report.figures.reachable_set", fail)
    (figure,) = draw_figures(named).values()
    assert figure.svg is None
    assert "The solver failed." in figure.caption


@pytest.mark.parametrize(
    ("example", "label"), [("tracking", "set-point"), ("output_feedback", "error of position")]
)
def test_tracking_and_output_feedback_are_drawn(designed, legible, example, label):
    results = findings_of(designed(example), runs=1)
    _, draw = FIGURES["trajectories" if example == "tracking" else "reachable-set"]
    assert label in legible(draw(results)[0])


def test_a_bare_problem_gets_sentences_for_figures():
    problem = rmpc.Problem(rmpc.Plant(1, Bu=1), K=-0.5, x0=1, steps=3)
    results = findings_of(rmpc.design(problem), runs=1)
    figures = draw_figures(results)
    assert {name for name, each in figures.items() if each.svg} == {
        "comparison",
        "trajectories",
        "step-times",
    }
    assert "The problem has no constraints." in page(results, figures)


def test_a_large_problem_lists_every_limit_and_skips_slow_figures(legible):
    n = 40
    plant = rmpc.Plant(0.5 * np.eye(n), Bu=np.ones(n), Bw=np.linspace(1, 2, n))
    limits = rmpc.Constraints(x_max=np.ones(n))
    problem = rmpc.Problem(
        plant, None, rmpc.Box(0.1), limits, K=np.zeros(n), horizon=2, x0=np.zeros(n), steps=3
    )
    design = rmpc.design(problem, effort="low")
    results = Results("large", design, rmpc.Verdict(True), None, rmpc.RmpcError("Workers died."))
    figures = draw_figures(results)
    assert "would take long" in figures["reachable-set"].caption
    parsed = Page(page(results, figures))
    assert {"Not simulated", "Workers died.", *(m.name for m in problem.limits)} <= set(
        parsed.words
    )
    labels = legible(FIGURES["margins"][1](results)[0])
    assert "x40.max" in labels
    assert "x1.max" not in labels


def test_a_room_is_reported_in_physical_signals_with_its_shortfall(legible):
    plant = rmpc.Plant(
        [[0.7, 0.1], [0.1, 0.7]], Bu=[0.1, 0], Bd=[0.1, 0], Bw=[1, 0], dead_time=[2],
        x_op=[20, 20], u_op=30, d_op=5, x_names=["air", "wall"], d_names=["outdoor"],
    )  # fmt: skip
    limits = rmpc.Constraints(x_max=[23, 25], u_min=0, du_max=20, soft=["wall.max"])
    known = rmpc.MeasuredDisturbance(rmpc.Box(1, [5]), preview=3, forecast_error=rmpc.Box(0.1))
    problem = rmpc.Problem(
        plant, None, rmpc.Box(0.02), limits, measured_disturbance=known, K=[0, 0], R=0.001,
        tracked=[1, 0], references=[(0, 26)], x0=[20, 26], steps=15,
    )  # fmt: skip
    results = findings_of(rmpc.design(problem, effort="low"))
    parsed = Page(page(results, draw_figures(results)))
    words = " ".join(parsed.words)
    assert "Proved and safe, but the loop fell short" in parsed.words
    assert "because of air.max" in words
    assert "at worst wall.max by 1." in words
    assert {"outdoor", "du1", "set-point", "plain MPC", "soft limit"} <= set(parsed.drawn)
    assert "(k-" not in words + "".join(parsed.drawn)
    assert legible(FIGURES["trajectories"][1](results)[0])
