"""The public surface."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxobs

ROOT = Path(__file__).parents[1]
PUBLIC = {
    "analysis": (
        "Analysis almost_exact_gain analyse error_field error_scores pseudo_points "
        "randomised"
    ),
    "covariance": (
        "ChannelBlocks Covariance Diagonal Diva Kernel Layered LowRank Matrix "
        "MultigridDiva "
        "Propagated RecursiveFilter Serial SharedOffset Spatial Spectral Truncated "
        "correlation effective_departures recondition shortening_factor"
    ),
    "ensemble": "Forcing Localisation cycle enkf",
    "estimate": (
        "CovarianceEstimate Estimate Flag VarianceEstimate cost_test "
        "desroziers desroziers_matrix diva fu fu_matrix hollingsworth_lonnberg "
        "hollingsworth_lonnberg_matrix karspeck karspeck_matrix karspeck_precision "
        "likelihood pair_covariance triple_collocation tune"
    ),
    "geometry": "Grid Interpolation Pairs Status",
    "io": "read_departures read_observations write",
    "matching": (
        "ErrorModel Match basis first_model fit fit_nonlinear green_functions "
        "reduced_transition resolution"
    ),
    "mapping": "Data Fit LeftOut Map Model Parameters Places Posterior Prediction "
    "Tails Timeline Visits at_time condition find_visits fit predictive_quantiles",
    "plot": "analysis_map covariance_match diagnosis error_maps map_check "
    "map_parameters map_products verification",
    "xr": (
        "assigned_variance assimilate collocate diagnose export forcing_modes "
        "map_observations match_covariances perturb_forcing prepare run_departures "
        "verify"
    ),
}


def test_public_names_are_those_of_the_api_page():
    found = {name: " ".join(getattr(jaxobs, name).__all__) for name in jaxobs.__all__}
    assert found == PUBLIC
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^\| `(\w+)\.(\w+)", page, re.MULTILINE))
    assert listed == {
        (p, name) for p, names in PUBLIC.items() for name in names.split()
    }


@pytest.mark.parametrize(
    ("modules", "absent"),
    [
        ("jaxobs", "jax xarray matplotlib"),
        ("jaxobs._cli", "jax numpy xarray matplotlib"),
        ("jaxobs.io", "jax matplotlib"),
        ("jaxobs.estimate", "xarray pandas matplotlib"),
    ],
)
def test_imports_load_only_what_they_need(modules, absent):
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not set(loaded) & set(absent.split())


def test_a_folder_of_io_or_xr_is_imported_only_through_its_init():
    folders = [
        path
        for name in ("io", "xr")
        for path in (ROOT / "jaxobs" / name).glob("_[a-z]*/")
    ]
    assert len(folders) > 10
    for folder in filter(Path.is_dir, folders):
        inner = (
            rf"(from|import) jaxobs\.{folder.parent.name}\.{folder.name}(\.| import _)"
        )
        outside = (
            x for x in (ROOT / "jaxobs").rglob("*.py") if folder not in x.parents
        )
        assert not [
            x for x in outside if re.search(inner, x.read_text(encoding="utf-8"))
        ]
