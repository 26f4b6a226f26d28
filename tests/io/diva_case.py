"""A small case in the Fortran DIVA's formats: a square sea with an island."""

import struct

import numpy as np

from jaxobs.io._files._fortran import as_record

PARAMETERS = {
    **{"lc": 1.5, "icoordchange": 2, "ispec": 0, "ireg": 1},
    **{"xori": 0, "yori": 40, "dx": 0.5, "dy": "5.0D-01", "nx": 8, "ny": 7},
    **{"valex": -99, "snr": 4, "varbak": 2},
}
DATA = "0.6 40.6 10 1 1995-03-18\r\n2.9 40.9 12 2 1995-03-19 leg 2\r\n1.0 42.4 11\r\n"
COAST = "2\n4\n.2 40.2\n3.2 40.2\n3.2 42.7\n.2 42.7\n3\n1.8 41.3\n2 41.8\n2.2 41.3\n"
SEA = np.pad(np.ones((5, 6), bool), 1)
SEA[3, 4] = False


def write_case(folder, data=DATA, coast=COAST, **changes):
    folder.mkdir(parents=True, exist_ok=True)
    values = (x for x in (PARAMETERS | changes).values() if x is not None)
    (folder / "param.par").write_text("".join(f"# any words\n{x} \n" for x in values))
    (folder / "data.dat").write_bytes(data.encode())
    if coast:
        (folder / "coast.cont").write_text(coast)
    return folder


def write_topography(folder, order="<", kind="f4"):
    depth = np.where(SEA, 100, -5)
    depth[3, 4] = 9999
    write_field(folder, "topo.grd", "TopoInfo.dat", depth, order, kind)


def write_field(folder, name, info, values, order="<", kind="f4"):
    values = np.broadcast_to(values, SEA.shape).astype(order + kind)
    header = struct.pack(f"{order}5if", 8, 7, 1, values.itemsize, 20, 9999)
    body = (x.tobytes() for x in np.split(values.ravel(), [20, 40]))
    records = (as_record(x, order) for x in [*[b""] * 10, header, *body])
    (folder / name).write_bytes(b"".join(records))
    (folder / info).write_text("0\n40\n0.5\n0.5\n8\n7\n")
