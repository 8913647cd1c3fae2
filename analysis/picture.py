"""Draw the README's picture: python analysis/picture.py"""

from dataclasses import replace
from pathlib import Path

import rmpc
from rmpc.report.canvas import new_figure, offscreen, picture, styled

ROOT = Path(__file__).parents[1]


def main() -> None:
    """Simulate a mass with unmodelled dynamics, and draw the run with the least slack."""
    problem = rmpc.load(ROOT / "examples" / "flexible_mass.toml")
    plant = replace(problem.plant, x_names=("position", "velocity"), u_names=("force",))
    design = rmpc.design(replace(problem, plant=plant))
    campaign = rmpc.simulate(design, runs=20)
    print(campaign)
    with offscreen():
        figure = new_figure(9, 2.9)
        left, right = map(styled, figure.subplots(1, 2))
        campaign.plot([left, right])
        figure.legend(
            *left.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
        )
        (ROOT / "docs" / "picture.png").write_bytes(picture(left, "png", dpi=110))


if __name__ == "__main__":
    main()
