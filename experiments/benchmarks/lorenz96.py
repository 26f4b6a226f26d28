"""Time Lorenz-96 cycles beside DAPPER's, on the same truth and observations.

The two take turns, and each is given its best time. DAPPER is also timed with its
statistics switched off, which leaves only its model and its analysis.
"""

import argparse
import contextlib
import io
import time
import types

import jax
import numpy as np

from experiments import lorenz96
from experiments.benchmarks.timing import timed


def ours(case, truth, observed):
    def run():
        found = lorenz96.assimilate(case, observed, jax.random.key(1))
        return lorenz96.score(jax.block_until_ready(found).recorded, truth)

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
    update = "DEnKF" if case.deterministic else "PertObs"
    method = dapper.da_methods.EnKF(update, N=case.members, infl=case.inflation)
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

        method.stats = types.SimpleNamespace(assess=assess, trHK={})
        type(method).assimilate.__wrapped__(method, model, states, observed)
    return time.perf_counter() - start, lorenz96.score(np.array(means), truth)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=2001)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    data = [np.asarray(x) for x in lorenz96.simulate(jax.random.key(0), options.cycles)]

    def described(runs):
        seconds, error = min(runs)
        return f"{1e6 * seconds / options.cycles:.0f} µs a cycle, RMS error {error:.3f}"

    for case in lorenz96.CASES[:3]:
        first, own, whole, bare = ours(case, *data)[0], [], [], []
        for _ in range(options.repeats):
            own.append(ours(case, *data))
            with contextlib.suppress(ImportError):
                whole.append(theirs(case, *data, statistics=True))
                bare.append(theirs(case, *data, statistics=False))
        update = "DEnKF" if case.deterministic else "Perturbed observations"
        print(f"{update}, {case.members} members")
        print(f"  jaxobs: {described(own)}; first call {first:.1f} s")
        if not whole:
            print('  DAPPER is missing. For the comparison: pip install ".[bench]"')
        for name, runs in (("DAPPER", whole), ("DAPPER without statistics", bare)):
            if runs:
                ratio = min(runs)[0] / min(own)[0]
                print(f"  {name}: {described(runs)}; {ratio:.1f} times as long")


if __name__ == "__main__":
    main()
