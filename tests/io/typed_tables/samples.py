"""The stored samples of tables as people type them."""

from pathlib import Path

from jaxobs.io._standard._options import ReadingOptions
from jaxobs.xr._common._observations import load_observations

TABLES = Path(__file__).parents[2] / "data" / "typed_tables"


def sample(name, **options):
    return load_observations(
        TABLES / f"{name}.csv", "salinity", ReadingOptions(**options)
    )
