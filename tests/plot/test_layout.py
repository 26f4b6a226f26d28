"""Legends and labels can be read, and panels fill the figure."""

from matplotlib.backends.backend_agg import FigureCanvasAgg

from jaxobs import plot
from jaxobs.io._datasets._results import read_result
from tests import stored


def sample(kind):
    return read_result(stored.DATA / "format_1" / f"{kind}.nc")


def laid_out(figure):
    FigureCanvasAgg(figure).draw()
    return figure


def test_the_legend_of_a_diagnosis_covers_nothing():
    figure = laid_out(plot.diagnosis(sample("diagnosis")))
    errors = figure.axes[0]
    legend = errors.get_legend().get_window_extent()
    assert legend.y1 < errors.xaxis.label.get_window_extent().y0
    for panel in figure.axes[1:]:
        assert not legend.overlaps(panel.get_tightbbox())
