"""The arrays of an error model, in the form that its checks and its filter take."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxobs.matching._augment import with_model_memory, with_observation_memory
from jaxobs.matching._system import System

# The number of axes that each array has if it varies in time.
_AXES_WITH_TIME = {
    "transition": 3,
    "observation_operator": 3,
    "input_operator": 3,
    "noise_scale": 2,
    "profile": 2,
}


class ModelArrays(eqx.Module):
    """The arrays of an `ErrorModel`, which documents them, not yet checked."""

    transition: Array
    observation_operator: Array
    model_basis: Array
    observation_basis: Array
    input_operator: Array | None
    noise_scale: Array | None
    profile: Array | None
    model_memory: Array | None
    observation_memory: Array | None
    from_rest: bool = eqx.field(static=True)

    def time_lengths(self) -> dict[str, int]:
        """Return the length of the time axis of each array that has one, by name."""
        lengths = {}
        for name, axes in _AXES_WITH_TIME.items():
            array = getattr(self, name)
            if array is not None and array.ndim == axes:
                lengths[name] = len(array)
        return lengths

    def system_without_memory(self) -> System:
        """Return the system whose state is p alone, as if q and r were white."""
        states = self.transition.shape[-1]
        return System(
            A=self.transition,
            H=self.observation_operator,
            B=self.input_operator,
            model_basis=self.model_basis,
            observation_basis=self.observation_basis,
            profile=self.profile,
            noise_scale=self.noise_scale,
            spun_up=None if self.from_rest else jnp.ones(states, bool),
        )

    def system(self) -> System:
        """Return the system, whose state also carries any errors that have a memory."""
        system = self.system_without_memory()
        if self.model_memory is not None:
            system = with_model_memory(system, self.model_memory)
        if self.observation_memory is not None:
            system = with_observation_memory(system, self.observation_memory)
        return system
