"""Build `jaxobs/_data/*.npz` from NOAA's public-domain ETOPO5 and Levitus (1982) atlas.

apt-get install ferret-datasets
python experiments/build_packaged_data.py /usr/share/ferret-vis/data
"""

import argparse
from pathlib import Path

import numpy as np
import xarray

TARGET = Path(__file__).parents[1] / "jaxobs" / "_data"
# Depths are rounded down to these levels (m), which makes the file small.
LEVELS = [1, 10, 20, 30, 50, 75, 100, 150, 200, 300, 400, 500, 750, 1000, 1500, 2000]
LEVELS += [3000, 4000, 5000]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder

    elevation = xarray.load_dataset(folder / "etopo5.cdf").ROSE.values
    np.savez_compressed(
        TARGET / "bathymetry.npz",
        level=np.digitize(-elevation, LEVELS).astype(np.uint8),
        depths=np.int16([0, *LEVELS]),
    )

    salinity = xarray.load_dataset(folder / "levitus_climatology.cdf").SALT
    salinity = salinity.rename(XAXLEVITR="lon", YAXLEVITR="lat").sel(ZAXLEVITR=30)
    salinity = salinity.assign_coords(lon=(salinity.lon + 180) % 360 - 180).sortby(
        "lon"
    )
    salinity = salinity.sel(lon=slice(-8, 39), lat=slice(28, 48))
    biscay = (salinity.lon < 0) & (salinity.lat > 42)
    black_sea = (salinity.lon > 27) & (salinity.lat > 40)
    red_sea = salinity.lat < 30
    salinity = salinity.where(~(biscay | black_sea | red_sea))
    np.savez_compressed(
        TARGET / "salinity.npz",
        lon=salinity.lon.values,
        lat=salinity.lat.values,
        salinity=salinity.values,
    )


if __name__ == "__main__":
    main()
