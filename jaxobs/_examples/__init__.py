"""Simulated files with known errors, on which the manual's commands run."""

from pathlib import Path

from jaxobs._examples import _dart, _model_runs, _ocean, _surveys
from jaxobs.io._files import scratch_folder

CONTENTS = {
    "stations.csv": "salinity, chlorophyll and nitrate at the surface",
    "bottles.csv": "temperature and salinity profiles from 36 cruises",
    "logbook.csv": "a few stations, typed as in a ship's log",
    "places.csv": "three places at which to read a map",
    "drifters.csv": "surface velocities",
    "winds.csv": "one wind, as a buoy, a satellite and a model give it",
    "bathymetry.nc": "the depth of the sea, from NOAA's ETOPO5",
    "roms_grid.nc": "a tilted grid, as ROMS writes one",
    "run/": "twelve cycles of an assimilation, as DART writes them",
    "obs_seq.out": "the observations for its next cycle",
    "member*.nc": "an ensemble of ten model runs",
    "profiles.csv": "temperature profiles to compare with those runs",
}


def write_examples(folder: Path) -> None:
    """Write the files of `CONTENTS` in a new or empty folder, all of them or none."""
    target = folder.resolve()
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise ValueError(
            f"{folder}: is not an empty folder, and nothing in it is overwritten. Give "
            "another with --out."
        )
    target.mkdir(parents=True, exist_ok=True)
    with scratch_folder(folder, target) as scratch:
        _write_files(scratch)
        for path in list(scratch.iterdir()):
            path.replace(target / path.name)


def _write_files(folder: Path) -> None:
    tables = {
        "stations.csv": _surveys.stations(),
        "bottles.csv": _surveys.bottles(),
        "places.csv": _surveys.places(),
        "drifters.csv": _surveys.drifters(),
        "winds.csv": _surveys.winds(),
        "profiles.csv": _model_runs.profiles(),
    }
    for name, table in tables.items():
        rows = table.to_csv(index=False, float_format="%.4f", lineterminator="\n")
        (folder / name).write_text(f"# These data are simulated.\n{rows}", "utf-8")
    (folder / "logbook.csv").write_text(_surveys.LOGBOOK, "utf-8")
    _ocean.bathymetry().to_netcdf(folder / "bathymetry.nc")
    _ocean.tilted_grid().to_netcdf(folder / "roms_grid.nc")
    for member in range(1, _model_runs.MEMBER_COUNT + 1):
        _model_runs.model_run(member).to_netcdf(folder / f"member{member:02}.nc")
    (folder / "run").mkdir()
    for cycle in range(1, _dart.CYCLE_COUNT + 1):
        text = _dart.obs_sequence(cycle, is_assimilated=True)
        (folder / "run" / f"obs_seq.{cycle:02}.final").write_text(text, "ascii")
    text = _dart.obs_sequence(_dart.CYCLE_COUNT + 1, is_assimilated=False)
    (folder / "obs_seq.out").write_text(text, "ascii")
