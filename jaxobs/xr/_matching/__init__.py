"""The workflow of covariance matching on labelled data."""

from jaxobs.xr._matching._api import match_covariances

__all__ = ["match_covariances"]
