from itertools import combinations

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from rmpc.report.canvas import offscreen


@pytest.fixture(autouse=True)
def no_windows():
    with offscreen():
        yield


@pytest.fixture
def legible(monkeypatch):
    """Draw a figure, check that no label is clipped or overlaps another, and return the labels."""

    def check(ax):
        figure, drawn, draw = ax.figure, {}, Text.draw
        canvas = FigureCanvasAgg(figure)
        figure.get_layout_engine().execute(figure)

        def record(text, renderer):
            draw(text, renderer)
            if text.get_visible() and text.get_text():
                drawn[text] = text.get_window_extent(renderer)

        with monkeypatch.context() as patch:
            patch.setattr(Text, "draw", record)
            canvas.draw()
        for text, box in drawn.items():
            assert all(figure.bbox.padded(1).contains(*corner) for corner in box.corners()), text
        for a, b in combinations(drawn, 2):
            assert not drawn[a].padded(-0.5).overlaps(drawn[b]), (a, b)
        return [text.get_text() for text in drawn]

    return check
