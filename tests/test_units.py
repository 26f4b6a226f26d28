"""The core follows its inputs' units, origin, precision and masks.

A case is a function of some `Inputs`. Each of its results must scale as one whole power
of the unit, which is read from a call with the unit doubled.
"""

import enum
from dataclasses import dataclass

import jax
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

from jaxobs import analysis, ensemble, estimate, geometry, matching
from jaxobs import covariance as cov
from jaxobs.covariance._operator import offers

SIZE, KEY, RNG = 60, jax.random.key(0), np.random.default_rng(0)
NODES, UNIX = np.arange(SIZE), 1.7e9
NOISE = RNG.normal(size=(8, SIZE))
SIGNAL = scipy.signal.lfilter([0.6], [1, -0.8], RNG.normal(size=(8, SIZE)))
SQUARE, PLANE = np.eye(3) + 1, geometry.Grid.cartesian(np.arange(6.0), np.arange(5.0))
ON_PLANE = RNG.uniform(0, 4, (2, SIZE))


@dataclass
class Inputs:
    """The inputs of every case, in a chosen unit and with a chosen origin of time.

    One value is missing. It is masked if `is_masked`, and otherwise NaN.
    """

    unit: float = 1.0
    origin: float = 0.0
    is_masked: bool = False

    @property
    def variance(self):
        return self.unit**2

    @property
    def time(self):
        return self.origin + 10.0 * NODES

    @property
    def members(self):
        return self.unit * SIGNAL

    @property
    def whole(self):
        """Return eight series with no gap, and with time first."""
        return self.unit * (SIGNAL + NOISE / 2).T

    @property
    def table(self):
        return self.with_gap(self.whole)

    @property
    def data(self):
        return self.table[:, 0]

    def with_gap(self, values):
        is_missing = np.zeros(values.shape, bool)
        is_missing[2] = True
        if self.is_masked:
            return np.ma.array(np.where(is_missing, -999, values), mask=is_missing)
        return np.where(is_missing, np.nan, values)

    def kernel(self, factor=1.0):
        variance = factor * self.variance
        return cov.Kernel(self.time, length=40, variance=variance, correlation="soar")

    def serial(self):
        return cov.Serial(self.time, variance=self.variance, timescale=30, share=0.5)

    def spectral(self):
        grid = geometry.Grid.cartesian(self.time)
        return cov.Spectral(grid, length=30, variance=self.variance, correlation="soar")

    def at_times(self):
        return geometry.Grid.cartesian(self.time).interpolation(self.time + 3)

    def on_a_line(self):
        """Return a covariance and an interpolation, whose places have no origin."""
        near_zero = Inputs(self.unit)
        return near_zero.spectral(), near_zero.at_times()

    def pairs(self):
        return geometry.Pairs(self.time, 5 + 10.0 * np.arange(7))

    def problem(self):
        return self.kernel(), NODES, self.data, self.variance / 4

    def near(self):
        return ensemble.Localisation(self.time, self.time, half_width=50)

    def model(self):
        """Return a model whose weight of Q is a variance, and of R a pure number."""
        return matching.ErrorModel([[0.8]], [[1.0]], [[1.0]], [[self.variance]])

    @property
    def parameters(self):
        return [self.variance / 3, 0.25]


def uses_of(C, inputs):
    x = inputs.unit * NOISE.ravel()[: np.prod(C.shape)].reshape(C.shape)
    results = [C.apply(x / inputs.unit), C.is_valid()]
    if offers(C, "solve"):
        results.append(C.solve(x))
    if offers(C, "diagonal") and not isinstance(C, cov.MultigridDiva):
        results.append(C.diagonal())
    if offers(C, "log_det"):
        results.append(float(C.log_det()) - x.size * np.log(inputs.variance))
    return results


def uses_of_an_analysis(inputs):
    B, H, data, _ = inputs.problem()
    result = analysis.analyse(B, H, data, inputs.serial())
    iterated = analysis.analyse(inputs.spectral(), H, data, inputs.variance)
    return (
        (result.increment, result.status, result.error_variance(), iterated.increment),
        (result.at(H), result.cross_validation(), result.area_mean()),
        float(result.log_likelihood()) + (SIZE - 1) * np.log(inputs.unit),
    )


def updates(inputs):
    members, options = inputs.members, {"relaxation": 0.5, "adaptive": True}
    arguments = members, members, inputs.data, inputs.serial()
    return [
        ensemble.enkf(*arguments, **options | variant)[:5]
        for variant in (
            {"transform": True, "localisation": inputs.near()},
            {"deterministic": True, "localisation": inputs.near()},
            {"perturbations": inputs.unit * NOISE},
        )
    ]


def cycled(inputs):
    run = ensemble.cycle(
        lambda x, _: 0.9 * x,
        lambda x, _: x,
        inputs.members,
        inputs.table.T[:3],
        inputs.variance,
        KEY,
        localisation=inputs.near(),
        deterministic=True,
    )
    density = float(run.log_likelihood()) + np.log(inputs.unit)
    return run.members, run.status, run.spread, run.misfit(), density


def forcing(inputs):
    modes = ensemble.Forcing.from_differences(inputs.whole[:, None], modes=2)
    return np.abs(modes.fields(np.eye(2))), modes.timescale, modes.explained


def uses_of_a_model(inputs):
    model, parameters, record = inputs.model(), inputs.parameters, inputs.table[:, :1]
    density = float(model.log_likelihood(parameters, record))
    return (
        model.covariances(parameters),
        model.filter(parameters, record)[:4],
        model.smooth(parameters, record)[:4],
        density + (SIZE - 1) * np.log(inputs.unit),
    )


def uses_of_a_match(inputs):
    model = inputs.model()
    match = matching.fit(model, inputs.whole[:, :1])
    return (
        [*match.parameters, *match.standard_error, *match.low, match.flags, match.cost],
        (match.sample, match.fitted, 1 + match.residual, match.explained_share),
        (match.whiteness(model), match.systematic(model).departures.mean),
        match.cross_covariance(inputs.whole[:, 1:2]),
    )


def nonlinear_fits(inputs):
    def build(p):
        return matching.ErrorModel(
            [[0.8]], [[1.0]], p["Q"][None, None], p["R"][None, None]
        )

    start = dict.fromkeys("QR", inputs.variance)
    return [
        matching.fit_nonlinear(build, start, record[:, :1], method=method).parameters
        for method, record in (("exact", inputs.whole), ("likelihood", inputs.table))
    ]


def likeliest(inputs):
    start = {"B": 1.0, "R": inputs.variance}
    return estimate.likelihood(
        lambda p: (inputs.kernel(p["B"]), p["R"]), start, NODES, inputs.data
    ).parameters


CASES = {
    "geometry.Pairs": lambda x: x.pairs().count(),
    "covariance.Covariance covariance.Diagonal": lambda x: uses_of(
        cov.Diagonal(x.with_gap(x.whole[:, 0] ** 2)), x
    )[:-1],
    "covariance.Kernel covariance.correlation": lambda x: uses_of(
        cov.Kernel(x.time, length=30, variance=x.variance, correlation="exponential"), x
    ),
    "covariance.Serial": lambda x: uses_of(x.serial(), x),
    "covariance.Spectral": lambda x: uses_of(x.spectral(), x),
    "covariance.RecursiveFilter": lambda x: uses_of(
        cov.RecursiveFilter(
            geometry.Grid.cartesian(x.time), length=30, variance=x.variance
        ),
        x,
    ),
    "covariance.LowRank": lambda x: [
        uses_of(C, x)
        for C in (
            cov.LowRank.from_ensemble(x.table.T, rank=3),
            cov.LowRank(x.members).shortened(),
        )
    ],
    "covariance.Matrix": lambda x: [
        uses_of(C, x)
        for C in (
            cov.Matrix(x.variance * SQUARE),
            cov.Matrix(x.variance * SQUARE).shortened(),
        )
    ],
    "covariance.Layered": lambda x: uses_of(cov.Layered(x.spectral(), SQUARE), x),
    "covariance.SharedOffset": lambda x: uses_of(
        cov.SharedOffset(NODES // 7, variance=x.variance, offset_variance=x.variance), x
    ),
    "covariance.ChannelBlocks": lambda x: uses_of(
        cov.ChannelBlocks(x.variance * SQUARE, report=NODES // 3, channel=NODES % 3), x
    ),
    "covariance.Spatial": lambda x: uses_of(
        cov.Spatial(*x.on_a_line(), variance=x.variance, share=0.5), x
    ),
    "covariance.Truncated": lambda x: uses_of(
        cov.Truncated(x.serial(), KEY, rank=3, steps=SIZE), x
    ),
    "covariance.Propagated": lambda x: uses_of(
        cov.Propagated(cov.Matrix(x.variance * SQUARE), SQUARE, x.variance), x
    ),
    "covariance.recondition": lambda x: cov.recondition(
        x.variance * SQUARE, condition_number=2
    ),
    "covariance.effective_departures": lambda x: cov.effective_departures(
        x.serial(), x.data
    ),
    "analysis.analyse analysis.Analysis": uses_of_an_analysis,
    "analysis.error_field": lambda x: [
        analysis.error_field(*x.on_a_line(), x.data, x.variance, method=name).variance
        for name in ("exact", "clever", "poor")
    ],
    "analysis.error_scores": lambda x: analysis.error_scores(
        x.whole[:, 1] ** 2,
        x.with_gap(x.whole[:, 0] ** 2),
        background_variance=x.variance,
    ),
    "analysis.randomised": lambda x: analysis.randomised(*x.problem(), KEY, of="error"),
    "ensemble.enkf": updates,
    "ensemble.Localisation": lambda x: x.near().taper(),
    "ensemble.cycle": cycled,
    "ensemble.Forcing": forcing,
    "matching.ErrorModel": uses_of_a_model,
    "matching.basis": lambda x: matching.basis(
        variance=[x.variance] * 3, correlation=SQUARE
    ),
    "matching.reduced_transition": lambda x: matching.reduced_transition(
        x.members[:3], x.members[3:6]
    ),
    "matching.fit matching.Match": uses_of_a_match,
    "matching.fit_nonlinear": nonlinear_fits,
    "matching.first_model": lambda x: matching.first_model(x.table)[1:],
    "matching.green_functions": lambda x: list(
        matching.green_functions(x.model(), SIZE).T
    ),
    "matching.resolution": lambda x: list(
        matching.resolution(x.model(), SIZE, x.parameters).standard_error
    ),
    "estimate.likelihood": likeliest,
    "estimate.tune": lambda x: estimate.tune(*x.problem(), steps=2),
    "estimate.hollingsworth_lonnberg": lambda x: estimate.hollingsworth_lonnberg(
        x.pairs(), x.data, correlation="exponential"
    )[:3],
    "estimate.hollingsworth_lonnberg_matrix": lambda x: (
        estimate.hollingsworth_lonnberg_matrix(x.pairs(), x.table[:, :2])
    ),
    "estimate.pair_covariance": lambda x: estimate.pair_covariance(x.pairs(), x.data),
    "covariance.Diva": lambda x: uses_of(
        cov.Diva(PLANE, length=2, variance=x.variance), x
    )[:3],
    "covariance.MultigridDiva": lambda x: uses_of(
        cov.MultigridDiva(
            geometry.Grid.cartesian(*[np.arange(3.0)] * 3),
            length=(1, 1, 1),
            variance=x.variance,
        ),
        x,
    ),
    "estimate.diva": lambda x: estimate.diva(
        geometry.Grid.cartesian(x.time), x.at_times(), x.data
    )[:3],
    "geometry.Grid geometry.Interpolation": lambda x: (
        x.at_times().apply(x.data),
        x.at_times().transpose(x.data),
    ),
    "estimate.desroziers": lambda x: estimate.desroziers(
        x.data, x.table[:, 1] / 9 + x.data / 2
    ),
    "estimate.desroziers_matrix": lambda x: estimate.desroziers_matrix(
        x.table[:, :2], x.table[:, :2] / 2
    ),
    "estimate.karspeck": lambda x: estimate.karspeck(2 * x.data, x.members)[:6],
    "estimate.karspeck_matrix": lambda x: estimate.karspeck_matrix(
        2 * x.table[:, :2], x.members.reshape(4, SIZE, 2)
    ),
    "estimate.karspeck_precision": lambda x: (
        estimate.karspeck_precision(
            x.variance, x.variance, members=8, count=SIZE
        ).standard_error
    ),
    "estimate.fu": lambda x: estimate.fu(x.data, x.members[0] + x.members[1] / 2),
    "estimate.fu_matrix": lambda x: estimate.fu_matrix(x.table[:, :2], x.members[:2].T),
    "estimate.triple_collocation": lambda x: estimate.triple_collocation(
        *(2 * x.data + x.members[k] for k in range(3))
    ),
    "estimate.cost_test": lambda x: estimate.cost_test(*x.problem()),
}
# These take and give numbers that have no unit.
WITHOUT_UNITS = {
    "analysis.almost_exact_gain",
    "analysis.pseudo_points",
    "covariance.shortening_factor",
    "matching.Resolution",
}
NEEDS_FLOAT64 = {"covariance.Diva", "covariance.MultigridDiva", "estimate.diva"}
DRAWS_BY_PRECISION = {"analysis.randomised"}


def only_holds_results(value):
    """Say whether it is a class of results, which the functions' cases test."""
    return isinstance(value, type) and issubclass(value, tuple | enum.Enum)


def test_every_public_name_has_a_case():
    packages = geometry, cov, analysis, ensemble, matching, estimate
    public = {
        f"{p.__name__.removeprefix('jaxobs.')}.{name}"
        for p in packages
        for name in p.__all__
        if not only_holds_results(getattr(p, name))
    }
    assert public - {name for label in CASES for name in label.split()} == WITHOUT_UNITS


def results(name, **inputs):
    leaves = jax.tree.leaves(CASES[name](Inputs(**inputs)))
    return [np.asarray(leaf, float) for leaf in leaves]


def size(values):
    """Return the largest finite magnitude, or a tiny number if there is none."""
    return np.abs(values[np.isfinite(values)]).max(initial=1e-300)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_results_follow_the_units_the_origin_and_the_masks(name):
    changes = [
        {},
        {"unit": 1e-12},
        {"unit": 1e12},
        {"origin": UNIX},
        {"is_masked": True},
    ]
    # float32 goes first, as it does for a user who turns float64 on after a first call.
    with jax.enable_x64(False):
        single = [] if name in NEEDS_FLOAT64 else [results(name, **x) for x in changes]
    double, doubled = [results(name, **x) for x in changes], results(name, unit=2.0)
    powers = [
        round(np.log2(size(b) / size(a)))
        for a, b in zip(double[0], doubled, strict=True)
    ]
    assert any(np.isfinite(leaf).any() for leaf in double[0])
    for runs, tolerance in (double, 1e-5), (single, 3e-3):
        for change, run in zip(changes, runs, strict=False):
            expected = runs[0] if name in DRAWS_BY_PRECISION else double[0]
            for number, power in enumerate(powers):
                assert_allclose(
                    run[number] / change.get("unit", 1.0) ** power,
                    expected[number],
                    rtol=0,
                    atol=tolerance * size(expected[number]),
                    err_msg=f"result {number}, with {change}",
                )
