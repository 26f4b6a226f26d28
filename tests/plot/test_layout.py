"""Legends and labels can be read, and panels fill the figure."""

import xarray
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


def test_four_panels_of_a_diagnosis_lie_two_by_two():
    figure = plot.diagnosis(sample("diagnosis").drop_nodes("channels_1"))
    assert len(figure.axes) == 4
    assert figure.axes[0].get_gridspec().get_geometry() == (2, 2)


def test_error_maps_keep_their_labels_clear_of_the_right_edge():
    figure = laid_out(plot.error_maps(sample("error_maps")))
    assert figure.get_tightbbox().x1 < figure.get_figwidth() - 0.1  # Inches.


def test_a_check_names_a_level_only_if_there_are_several():
    def names_before_all(result):
        legend = plot.map_check(result, select={"season": "JJA"}).axes[1].get_legend()
        return [text.get_text() for text in legend.texts[:-1]]

    result = sample("climatology")
    assert names_before_all(result) == ["depth 10.0", "depth 100.0"]
    result["obs"]["observation_depth"].values[:] = 100
    assert names_before_all(result) == []


def test_products_are_labelled_with_their_units():
    root = sample("climatology").to_dataset().isel(season=0, drop=True)
    analysis = root["analysis"]
    trend = analysis.assign_attrs(units="(degC) year-1")
    means = analysis.mean(["lat", "lon"]).expand_dims(region=["all"])
    section = analysis.isel(lat=5, drop=True).rename(lon="distance")
    section["distance"].attrs = {"units": "km"}
    groups = {
        "/": root.assign(trend=trend, trend_error_std=trend / 9),
        "average": xarray.Dataset({"area_mean": means, "area_mean_error_std": means}),
        "section": section.to_dataset(),
    }
    means, trend, section = plot.map_products(xarray.DataTree.from_dict(groups)).axes
    assert means.get_xlabel() == "depth (m)"
    assert trend.child_axes[0].get_ylabel() == "degC per year"
    assert section.get_xlabel() == "distance (km)"
