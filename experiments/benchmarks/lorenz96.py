"""Lorenz-96 cycles beside DAPPER's, on the same truth and observations.

The two take turns, and each is given its best time. DAPPER is also timed with its
statistics switched off, which leaves only its model and its analysis.
"""

import contextlib
import io
import time
import types
from functools import partial

import jax
import numpy as np

from experiments import lorenz96
from experiments.benchmarks.timing import Row, checked, has, peak_bytes, timed

DAPPERS_NAMES = {"perturbed": "PertObs", "deterministic": "DEnKF", "transform": "Sqrt"}


def ours(case, truth, observed):
    def run():
        filtered = lorenz96.assimilate(case, observed, jax.random.key(1))
        return lorenz96.score(jax.block_until_ready(filtered).recorded, truth)

    return timed(run, 1)


def theirs(case, truth, observed, *, statistics):
    with contextlib.redirect_stdout(io.StringIO()):
        import dapper
        import dapper.da_methods
        import dapper.tools.progressbar
        from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(1)
    model = HMM.copy()
    model.tseq.Ko = len(observed) - 1
    size = {"N": case.members, "infl": case.inflation}
    if case.half_width is None:
        method = dapper.da_methods.EnKF(DAPPERS_NAMES[case.update], **size)
    else:  # Its radius is the half-width over 1.82.
        method = dapper.da_methods.LETKF(**size, loc_rad=case.half_width / 1.82)
    states = np.vstack([np.eye(lorenz96.SIZE)[:1], truth])
    start = time.perf_counter()
    if statistics:
        method.assimilate(model, states, observed, liveplots=False)
        means = method.stats.mu.a
    else:
        means = []

        def assess(_step, cycle=None, stage=None, *, E):
            if cycle is not None and stage != "f":
                means.append(E.mean(axis=0))

        method.stats = types.SimpleNamespace(
            assess=assess,
            trHK={},
            new_series=lambda *_, **__: None,
            ad_inf={},
            write=lambda *_: None,
        )
        type(method).assimilate.__wrapped__(method, model, states, observed)
    return time.perf_counter() - start, lorenz96.score(np.array(means), truth)


def measure(case, cycles, repeats):
    data = [np.asarray(x) for x in lorenz96.simulate(jax.random.key(0), cycles)]
    first = ours(case, *data)[0]
    our_runs = []
    whole = []
    bare = []
    peak = peak_bytes()
    size = lorenz96.SIZE
    members = case.members
    for _ in range(repeats):
        our_runs.append(ours(case, *data))
        if has("dapper"):
            whole.append(theirs(case, *data, statistics=True))
            bare.append(theirs(case, *data, statistics=False))
    update = "local " * bool(case.half_width) + case.update
    warm, error = min(our_runs)
    row = Row(
        f"Lorenz-96, {cycles:,} cycles, {update}, {members} members",
        first,
        warm,
        peak,
        "DAPPER",
        # A Runge-Kutta step; then a covariance, its factor, a solve and a product.
        flops=cycles * (32 * members * size + 6 * members * size**2 + size**3 / 3),
    )
    if not whole:
        return row
    return row._replace(
        theirs=min(whole)[0],
        difference=checked(error, min(whole)[1], 0.15),  # Their random draws differ.
        note=f"DAPPER without its statistics: {min(bare)[0]:.2f} s",
    )


def cases(small):
    if small:
        return [partial(measure, lorenz96.CASES[0], 1001, 1)]
    chosen = *lorenz96.CASES[:3], *lorenz96.CASES[7:9]
    return [partial(measure, case, 2001, 2) for case in chosen]
