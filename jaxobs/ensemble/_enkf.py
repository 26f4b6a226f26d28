"""One analysis of the ensemble Kalman filter (Leeuwenburgh 2007, eq. 6)."""

from typing import Any

from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import (
    as_array,
    as_floats,
    checked_key,
    number_or_shaped,
    require,
    shaped,
)
from jaxobs.ensemble._inflation import Inflation
from jaxobs.ensemble._localisation import Localisation
from jaxobs.ensemble._noise import NOT_DEFINITE, Between, split_noise
from jaxobs.ensemble._state import Layout, as_members
from jaxobs.ensemble._update import Scheme, Update, analyse


def enkf(
    members: Any,
    predicted: Float[ArrayLike, "member obs"] | list,
    observed: Float[ArrayLike, " obs"] | list,
    noise: Any,
    key: Array | None = None,
    *,
    localisation: Localisation | None = None,
    inflation: ArrayLike = 1.0,
    relaxation: ArrayLike | None = None,
    adaptive: bool = False,
    deterministic: bool = False,
    transform: bool = False,
    perturbations: Float[ArrayLike, "member obs"] | None = None,
) -> Update:
    """Update an ensemble A with perturbed observations D.

    A + (C o P H') [C o (H P H') + R]^-1 (D - H A), where P is the members' covariance
    and C the taper. P is never formed, and P H' only a block at a time.

    Args:
        members: A, with the members first: an array, or a pytree of them. A value that
            is NaN in any member is land, and stays as it is.
        predicted: H A, each member's values at the observations.
        observed: NaN here, in `noise` or in any member's prediction means missing.
        noise: R: a variance, one for each observation, or any covariance operator.
        key: For the perturbations, whose mean over the members is removed.
        localisation: C, with the types of observation and the way to solve.
        inflation: Multiplies the anomalies after an analysis that used any data.
        relaxation: The share, from 0 to 1, of the spread lost in the analysis that each
            value gets back. It changes nothing where no datum reaches.
        adaptive: Move `inflation` a step towards what the departures ask for, and apply
            it only as far as the data narrowed each value's spread.
        deterministic: Perturb nothing, and give the anomalies half the gain (DEnKF).
        transform: Perturb nothing, and give the anomalies the Kalman filter's own
            covariance (ETKF). With a `localisation` it is the local form (LETKF), in
            which the taper weighs R^-1.
        perturbations: Your own, in the data's units, in place of a `key`.

    Returns:
        `members`, each observation's `status`, the flags `valid` and `collapsed`, the
        `inflation` that was used, and the `checks` that say why it is not valid.

    >>> members = [[-1.0], [0.0], [1.0]]
    >>> found = enkf(members, members, [2.0], 1.0, deterministic=True)
    >>> found.members.ravel().round(6).tolist()
    [0.25, 1.0, 1.75]
    """
    members, layout = as_members(members)
    observed, predicted = as_array(observed, members.dtype), as_floats(predicted)
    if observed.ndim != 1:
        raise ValueError(f"`observed` needs shape (obs,), got {observed.shape}.")
    shape = len(members), len(observed)
    if predicted.shape != shape:
        raise ValueError(
            f"`predicted` needs shape {shape}, for the {shape[0]} rows of `members`; "
            f"got {predicted.shape}. Put members first in both."
        )
    noise, between = split_noise(noise, len(observed))
    noise = number_or_shaped("noise", noise, observed.shape)
    scheme = make_scheme(
        layout,
        observed.shape,
        localisation=localisation,
        between=between,
        inflation=inflation,
        relaxation=relaxation,
        adaptive=adaptive,
        deterministic=deterministic,
        transform=transform,
    )
    if perturbations is not None:
        if not scheme.perturbs:
            raise ValueError(
                "The deterministic and transform updates take no `perturbations`."
            )
        perturbations = shaped("perturbations", perturbations, shape)
    elif key is None and scheme.perturbs:
        raise ValueError("Give a `key` to perturb the data, or `transform=True`.")
    key = None if key is None else checked_key(key)
    require(checks := scheme.checks(observed, noise))
    update, _ = analyse(
        members, predicted, observed, noise, key, scheme, perturbations, checks
    )
    require({NOT_DEFINITE: update.checks.get(NOT_DEFINITE, True)})
    return update._replace(members=layout.unpacked(update.members))


def make_scheme(
    layout: Layout,
    observed_shape: tuple[int, ...],
    *,
    localisation: Localisation | None,
    between: Between | None,
    inflation: ArrayLike,
    relaxation: ArrayLike | None,
    adaptive: bool,
    deterministic: bool,
    transform: bool,
    shares: Array | None = None,
) -> Scheme:
    """Check the options that `enkf` and `cycle` share, and hold them as one value."""
    if deterministic and transform:
        raise ValueError("`deterministic` and `transform` are two updates. Choose one.")
    if localisation is not None:
        localisation.check_layout(layout)
        shape = localisation.observations.shape[:-1]
        if shape not in (observed_shape, observed_shape[-1:]):
            raise ValueError(
                f"The localisation is for observations of shape {shape}, and "
                f"`observed` has shape {observed_shape}."
            )
        if transform and localisation.nearest is not None:
            raise ValueError(
                'The transform update is local already, so leave out solve="columns".'
            )
    if relaxation is not None:
        relaxation = number_or_shaped("relaxation", relaxation, ())
    widening = Inflation(number_or_shaped("inflation", inflation, ()), relaxation)
    return Scheme(
        localisation, widening, between, shares, deterministic, transform, adaptive
    )
