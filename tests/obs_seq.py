"""DART obs_seq files made up from a seed, written apart from the package's code."""

import struct
from dataclasses import dataclass

import numpy as np

FILL = -888888.0
TYPES = {4: "GPSRO_REFRACTIVITY", 68: "ACARS_TEMPERATURE", 29: "LAND_SFC_PRESSURE"}
ENCODINGS = ["ascii", "<f8", ">f8", "<f4", ">f4"]


@dataclass
class Sequence:
    """The contents of an obs_seq file, which `encode` turns into its bytes."""

    copies: dict  # By name, as is `qc`.
    qc: dict
    location: np.ndarray  # (obs, 4) or (obs, 1)
    code: np.ndarray
    time: np.ndarray  # (obs, 2): seconds, days
    variance: np.ndarray
    extras: list  # For each observation, records that are tuples of numbers or words.

    def encode(self, encoding, declared=None):
        count = len(self.code)
        declared = count if declared is None else declared
        lines = [*self._header(encoding == "ascii", declared)]
        for row in range(count):
            lines += self._record(encoding == "ascii", row)
        if encoding == "ascii":
            return "".join(f" {'  '.join(map(str, x))} \n" for x in lines).encode()
        return b"".join(packed(line, encoding) for line in lines)

    def _header(self, is_text, declared):
        yield from [("obs_sequence",), ("obs_type_definitions",), (len(TYPES),)]
        yield from ((code, f"{name:31}") for code, name in TYPES.items())
        if is_text:
            yield "num_copies:", len(self.copies), "num_qc:", len(self.qc)
            yield "num_obs:", declared, "max_num_obs:", declared
        else:
            yield len(self.copies), len(self.qc), declared, declared
        yield from ((f"{name:64}",) for name in (*self.copies, *self.qc))
        yield ("first:", 1, "last:", declared) if is_text else (1, declared)

    def _record(self, is_text, row):
        def only_in_text(*lines):
            return lines if is_text else ()

        place = self.location[row].tolist()
        yield from only_in_text(("OBS", row + 1))
        yield from ((float(x[row]),) for x in (self.copies | self.qc).values())
        yield row or -1, row + 2 if row + 1 < len(self.code) else -1, -1
        yield from only_in_text(("obdef",), ("loc3d" if len(place) == 4 else "loc1d",))
        yield *place[:3], *map(int, place[3:])
        yield from only_in_text(("kind",))
        yield (int(self.code[row]),)
        yield from self.extras[row]
        yield tuple(self.time[row].tolist())
        yield (float(self.variance[row]),)


def packed(items, encoding):
    """Return some words and numbers as one binary record of Fortran's."""
    order, real = encoding[0], {"4": "f", "8": "d"}[encoding[2]]
    content = b"".join(
        item.encode()
        if isinstance(item, str)
        else struct.pack(order + ("i" if isinstance(item, int) else real), item)
        for item in items
    )
    length = struct.pack(order + "i", len(content))
    return length + content + length


def simulated(seed, count=12, members=3, one_dimension=False):
    """Return a sequence whose reals are exact in float32, and so in any encoding."""
    rng = np.random.default_rng(seed)

    def single(values):
        return np.float32(values).astype(float)

    copies = {"NCEP BUFR observation": single(rng.normal(280, 2, count))}
    copies["truth"] = single(rng.normal(280, 1, count))
    for stage in ("prior", "posterior"):
        ensemble = single(rng.normal(280, 1, (members, count)))
        copies[f"{stage} ensemble mean"] = single(ensemble.mean(0))
        copies[f"{stage} ensemble spread"] = single(ensemble.std(0, ddof=1))
        for number, member in enumerate(ensemble, start=1):
            copies[f"{stage} ensemble member {number:6}"] = member
    location = [rng.uniform(0, 1, count)]
    if not one_dimension:
        location = [
            rng.uniform(0, 6.28, count),
            rng.uniform(-1.57, 1.57, count),
            rng.uniform(1, 1e5, count),
            rng.choice([-2, -1, 1, 2, 3, 4], count),
        ]
    code = rng.choice([*TYPES, -7], count)
    extras = {
        4: [("gpsroref", 9), (0.0, 0.0, 0.5, "GPSREF")],
        # Records that look like a time and a variance, and then like values.
        29: [(1, -123), (1e5,), (1.5,), (2.5,)],
    }
    return Sequence(
        {str(name): copies[name] for name in rng.permutation(list(copies))},
        {"Data QC": np.ones(count), "DART quality control": np.zeros(count)},
        single(np.column_stack(location)),
        code,
        np.column_stack([rng.integers(0, 3, count) * 3600, np.full(count, 153005)]),
        single(rng.uniform(0.5, 2, count)),
        [extras.get(kind, []) for kind in code],
    )
