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
from jaxobs.ensemble._localisation import Localisation
from jaxobs.ensemble._noise import NOT_DEFINITE, split_noise
from jaxobs.ensemble._scheme import make_scheme
from jaxobs.ensemble._state import as_members
from jaxobs.ensemble._update import Update, analyse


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
    """Update an ensemble with observations, by the ensemble Kalman filter.

    By default each member is drawn towards its own perturbed copy of the data
    (Leeuwenburgh 2007, eq. 6):

        A + (C ∘ PH') (C ∘ HPH' + R)⁻¹ (D - HA)

    A holds the members, and P is their covariance. H is the observation operator, and
    R the observation error covariance. D holds the data, with a perturbation for each
    member. C is the taper, and ∘ multiplies entry by entry. P is never formed, and PH'
    is formed only a block at a time.

    Args:
        members: The ensemble A: an array, or a pytree of arrays, with the members
            first. A value that is NaN in any member is land, and stays as it is.
        predicted: HA, each member's values at the observations, of shape (member, obs).
        observed: The data, of shape (obs,). A datum is missing if it is NaN here, in
            `noise`, or in any member's prediction.
        noise: R, in the square of the data's units. It is one variance, one for each
            observation, or any covariance operator.
        key: The random key for the perturbations, whose mean over the members is
            removed. The deterministic and transform updates need none.
        localisation: The taper C, with the types of observation and the way to solve.
            By default every datum reaches the whole state.
        inflation: The factor on the anomalies, which are the members less their mean,
            after an analysis that used any data.
        relaxation: The share, from 0 to 1, of the spread lost in the analysis that each
            value gets back. It changes nothing where no datum reaches.
        adaptive: Whether to move `inflation` a step towards what the departures ask
            for, and to apply it only as far as the data narrowed each value's spread.
        deterministic: Whether to perturb nothing, and give the anomalies half the gain
            (the DEnKF).
        transform: Whether to perturb nothing, and give the anomalies the Kalman
            filter's own covariance (the ETKF). With a `localisation` this is the local
            form (the LETKF), in which the taper weighs R⁻¹.
        perturbations: Your own perturbations, of shape (member, obs) and in the data's
            units, in place of a `key`.

    Returns:
        The analysed `members`, each observation's `status`, the flags `valid` and
        `collapsed`, the `inflation` that was used, and the `checks` that say why an
        update is not valid.

    Raises:
        ValueError: If a shape is wrong, or a variance or an option is out of range.
            Under `jit` a value out of range makes `valid` false instead.

    Examples:
        The ensemble and the datum both have a variance of 1, so the mean moves half
        way from 0 to the datum, and the spread narrows.

        >>> from jaxobs import ensemble
        >>> members = [[-1.0], [0.0], [1.0]]
        >>> update = ensemble.enkf(members, members, [2.0], 1.0, deterministic=True)
        >>> update.members.ravel().round(6).tolist()
        [0.25, 1.0, 1.75]
    """
    members, layout = as_members(members)
    observed = as_array(observed, members.dtype)
    predicted = as_floats(predicted)
    if observed.ndim != 1:
        raise ValueError(f"`observed` needs shape (obs,), got {observed.shape}.")
    shape = len(members), len(observed)
    if predicted.shape != shape:
        raise ValueError(
            f"`predicted` needs shape {shape}, for the {shape[0]} rows of `members`; "
            f"got {predicted.shape}. Put members first in both."
        )
    noise, off_diagonal = split_noise(noise, len(observed))
    noise = number_or_shaped("noise", noise, observed.shape)
    scheme = make_scheme(
        layout,
        observed.shape,
        localisation=localisation,
        off_diagonal=off_diagonal,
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
    if key is not None:
        key = checked_key(key)
    checks = scheme.checks(observed, noise)
    require(checks)

    update, _ = analyse(
        members, predicted, observed, noise, key, scheme, perturbations, checks
    )
    # Whether R is positive definite is known only once the analysis has factorised it.
    require({NOT_DEFINITE: update.checks.get(NOT_DEFINITE, True)})
    return update._replace(members=layout.unpack(update.members))
