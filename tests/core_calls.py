"""A tiny call of every public name of the core, for `test_lowering.py` to trace.

A case is a function of one number, on which its inputs depend. Its label gives the
public names that it stands for.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxobs import analysis, ensemble, estimate, geometry, matching
from jaxobs import covariance as cov
from jaxobs.covariance._operator import offers

KEY, _RNG = jax.random.key(0), np.random.default_rng(0)
X, D, TABLE = np.arange(4) / 2, _RNG.normal(size=4), _RNG.normal(size=(12, 4))
GROUP, SQUARE = np.array([0, 0, 1, 1]), np.eye(4) + 1
GRID = geometry.Grid.cartesian(np.arange(3.0), np.arange(3.0))
VOLUME = geometry.Grid.cartesian(*[np.arange(3.0)] * 3)
PAIRS = geometry.Pairs(np.arange(12.0), np.arange(5.0))
NODES = np.arange(4)


def interpolation_to_points(s=1.0):
    return GRID.interpolation(s * X, X)


def diva_on_grid(s):
    return cov.Diva(GRID, length=s, edge="closed")


def spectral(s):
    return cov.Spectral(GRID, length=s, correlation="gaussian")


def dense(s):
    """Return the arguments (B, H, departures, R) of a small analysis."""
    return cov.Matrix(s * SQUARE), NODES, s * D, s


def model(s):
    return matching.ErrorModel(s * np.full((1, 1), 0.5), [[1.0]], [[1.0]], [[1.0]])


def all_of_an_operator(C):
    """Call every method that a covariance offers."""
    x = jnp.ones(C.shape)
    calls = {
        "apply": lambda: C.apply(x),
        "solve": lambda: C.solve(x),
        "sqrt": lambda: (C.sqrt(jnp.ones(C.control_shape)), C.sample(KEY)),
        "diagonal": lambda: C.diagonal(),
        "log_det": lambda: C.log_det(),
        "shortened": lambda: C.shortened(),
    }
    lacks = {"diagonal"} if isinstance(C, cov.MultigridDiva) else ()
    results = [
        f() for name, f in calls.items() if offers(C, name) and name not in lacks
    ]
    return results, C.is_valid(), C.factorised()


def grids(s):
    sphere = geometry.Grid.spherical(np.arange(3.0), np.arange(3.0))
    plane = geometry.Grid.cartesian(np.arange(3.0), np.arange(3.0))
    return [
        grid.restrict(s * SQUARE[1:, 1:] > 1).interpolation(s * X, X)
        for grid in (sphere, plane)
    ]


def all_of_an_analysis(s):
    result = analysis.analyse(diva_on_grid(s), interpolation_to_points(), s * D, s)
    return (
        result.error_variance(),
        result.background_variance(),
        result.relative_error_variance(),
        result.masked(),
        result.at(interpolation_to_points(s)),
        result.gain(D),
        result.true_covariance(diva_on_grid(s), 1.0).apply(np.ones((3, 3))),
        result.cross_validation(),
        result.log_likelihood(),
        result.sample(KEY),
        result.area_mean(),
    )


def error_fields(s):
    B = cov.Kernel(GRID, length=s, correlation="gaussian")
    options = {"key": KEY, "samples": 2, "points": [0, 4]}
    return [
        analysis.error_field(
            B, interpolation_to_points(), D, s, method=method, **options
        )
        for method in ("exact", "hybrid", "almost-exact", "clever", "poor", "lanczos")
    ]


def localisation_of(s, solve="global"):
    return ensemble.Localisation(X, X, half_width=s, solve=solve)


def transformed(s):
    R, options = cov.Matrix(s * SQUARE), {"relaxation": s / 2, "adaptive": True}
    return ensemble.enkf(
        s * TABLE,
        TABLE,
        D,
        R,
        localisation=localisation_of(s),
        transform=True,
        **options,
    )


def forcing(s):
    modes = ensemble.Forcing.from_differences(s * TABLE[:, None], modes=1)
    return modes.fields(modes.coefficients(KEY, members=2, steps=2))


def cycled(s):
    run = ensemble.cycle(lambda x, _: s * x, lambda x, _: x, TABLE, TABLE[:2], s, KEY)
    return run, run.misfit(), run.log_likelihood(), run.ranks(KEY)


def all_of_a_model(s):
    error_model = model(s)
    return (
        error_model.is_valid(),
        error_model.covariances([1.0, 1.0]),
        error_model.simulate([1.0, 1.0], KEY, 3),
        error_model.filter([1.0, 1.0], TABLE[:, :1]),
        error_model.smooth([1.0, 1.0], TABLE[:, :1]),
        error_model.log_likelihood([1.0, 1.0], TABLE[:, :1]),
        error_model.response(4.0),
        error_model.varying(np.eye(2)),
    )


def all_of_a_match(s):
    match = matching.fit(model(s), s * TABLE[:, :1], lags=(0, 1), reweightings=1)
    return (
        match,
        match.monte_carlo(model(s), KEY, 2),
        match.whiteness(model(s), 1),
        match.systematic(model(s)),
        match.cross_covariance(TABLE[:, 1:2]),
    )


def fu_split(s):
    split = estimate.fu(*(s * TABLE.T[:2]))
    return split, split.assigned_variance()


def precision(s):
    plan = estimate.karspeck_precision(s, s, members=3, count=4)
    return plan.standard_error, plan.observations_for(s), plan.members_for(s)


SMOOTH = {
    "geometry.Grid": grids,
    "geometry.Interpolation": lambda s: interpolation_to_points(s).apply(
        interpolation_to_points(s).transpose(D)
    ),
    "covariance.correlation": lambda s: [
        cov.correlation(name, order=1.3 if name == "matern" else None)(s)
        for name in "diva exponential soar matern gaussian gaspari-cohn".split()  # noqa: SIM905
    ],
    "covariance.Covariance covariance.Diagonal": lambda s: all_of_an_operator(
        cov.Diagonal(s * X)
    ),
    "covariance.Diva": lambda s: all_of_an_operator(diva_on_grid(s)),
    "covariance.MultigridDiva": lambda s: all_of_an_operator(
        cov.MultigridDiva(VOLUME, length=(s, s, s))
    ),
    "covariance.Kernel": lambda s: all_of_an_operator(cov.Kernel(X, length=s)),
    "covariance.Spectral": lambda s: all_of_an_operator(spectral(s)),
    "covariance.RecursiveFilter": lambda s: all_of_an_operator(
        cov.RecursiveFilter(GRID, length=s, passes=1)
    ),
    "covariance.LowRank": lambda s: all_of_an_operator(
        cov.LowRank.from_ensemble(s * TABLE, rank=2)
    ),
    "covariance.Matrix": lambda s: all_of_an_operator(cov.Matrix(s * SQUARE)),
    "covariance.Layered": lambda s: all_of_an_operator(
        cov.Layered(spectral(s), s * SQUARE)
    ),
    "covariance.SharedOffset": lambda s: all_of_an_operator(
        cov.SharedOffset(GROUP, variance=s, offset_variance=s)
    ),
    "covariance.ChannelBlocks": lambda s: all_of_an_operator(
        cov.ChannelBlocks(s * SQUARE, report=GROUP, channel=NODES)
    ),
    "covariance.Serial": lambda s: all_of_an_operator(
        cov.Serial(X, variance=s, timescale=s, share=0.5)
    ),
    "covariance.Spatial": lambda s: all_of_an_operator(
        cov.Spatial(spectral(s), interpolation_to_points(), variance=s, share=0.5)
    ),
    "covariance.Truncated": lambda s: all_of_an_operator(
        cov.Truncated(cov.Matrix(s * SQUARE), KEY, rank=2)
    ),
    "covariance.Propagated": lambda s: all_of_an_operator(
        cov.Propagated(cov.Matrix(SQUARE), lambda x: s * x, s)
    ),
    "covariance.recondition": lambda s: cov.recondition(s * SQUARE),
    "covariance.effective_departures": lambda s: cov.effective_departures(
        cov.Matrix(s * SQUARE), D
    ),
    "analysis.analyse": lambda s: [
        analysis.analyse(
            spectral(s), interpolation_to_points(), D, s, solver=solver
        ).increment
        for solver in ("oi", "3dvar")
    ],
    "analysis.Analysis": all_of_an_analysis,
    "analysis.error_field": error_fields,
    "analysis.almost_exact_gain": lambda s: analysis.almost_exact_gain(s, s),
    "analysis.error_scores": lambda s: analysis.error_scores(s * X, X),
    "analysis.randomised": lambda s: [
        analysis.randomised(*dense(s), KEY, of=of, samples=2)
        for of in ("influence", "error")
    ],
    "ensemble.enkf": lambda s: (
        [
            ensemble.enkf(
                s * TABLE, TABLE, D, s, KEY, localisation=localisation_of(s, solve)
            )
            for solve in ("global", "columns")
        ]
        + [transformed(s)]
    ),
    "ensemble.Localisation": lambda s: localisation_of(s).taper(),
    "ensemble.cycle": cycled,
    "ensemble.Forcing": forcing,
    "matching.ErrorModel": all_of_a_model,
    "matching.basis": lambda s: matching.basis(
        GROUP, variance=s * X, correlation=SQUARE
    ),
    "matching.reduced_transition": lambda s: matching.reduced_transition(
        SQUARE, lambda x: s * x, state=X
    ),
    "matching.fit matching.Match": all_of_a_match,
    "matching.green_functions": lambda s: matching.green_functions(
        model(s), 12, lags=(0, 1)
    ),
    "matching.resolution": lambda s: matching.resolution(
        model(s), 12, [1.0, 1.0], lags=(0, 1)
    ),
    "estimate.desroziers": lambda s: estimate.desroziers(s * D, X, block=GROUP),
    "estimate.desroziers_matrix": lambda s: estimate.desroziers_matrix(
        s * TABLE, TABLE
    ),
    "estimate.karspeck": lambda s: estimate.karspeck(D, s * TABLE),
    "estimate.karspeck_matrix": lambda s: estimate.karspeck_matrix(
        TABLE, s * np.stack([TABLE, -TABLE])
    ),
    "estimate.karspeck_precision": precision,
    "estimate.fu": fu_split,
    "estimate.fu_matrix": lambda s: estimate.fu_matrix(s * TABLE, TABLE),
    "estimate.pair_covariance": lambda s: estimate.pair_covariance(
        PAIRS, s * TABLE[:, 0]
    ),
    "estimate.cost_test": lambda s: estimate.cost_test(*dense(s)),
    "estimate.triple_collocation": lambda s: estimate.triple_collocation(
        *(s * TABLE.T[:3])
    ),
    "estimate.tune": lambda s: estimate.tune(*dense(s), steps=1),
    "estimate.VarianceEstimate": lambda s: estimate.VarianceEstimate(
        *[s * X] * 4, NODES, NODES
    ).as_covariance(GROUP),
    "estimate.CovarianceEstimate": lambda s: estimate.CovarianceEstimate(
        *[s * SQUARE] * 4, *[np.zeros((4, 4), int)] * 2
    ).as_covariance(),
    "matching.fit_nonlinear": lambda s: [
        matching.fit_nonlinear(
            lambda p: model(p["a"]), {"a": s}, TABLE[:, :1], **options
        )
        for options in ({"lags": (0, 1)}, {"method": "likelihood"})
    ],
    "estimate.hollingsworth_lonnberg": lambda s: estimate.hollingsworth_lonnberg(
        PAIRS, s * TABLE[:, 0], correlation="exponential"
    ),
    "estimate.hollingsworth_lonnberg_matrix": lambda s: (
        estimate.hollingsworth_lonnberg_matrix(PAIRS, s * TABLE)
    ),
    "estimate.diva": lambda s: estimate.diva(
        GRID, interpolation_to_points(), s * D, length=1.0, variance=1.0, edge="closed"
    ),
    "estimate.likelihood": lambda s: estimate.likelihood(
        lambda p: (np.ones(4), p["r"]), {"r": s}, NODES, D
    ),
}
# A count has no derivative.
NOT_SMOOTH = {"geometry.Pairs": lambda s: PAIRS.count()}
