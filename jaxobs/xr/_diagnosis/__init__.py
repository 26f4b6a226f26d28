"""The workflows behind `jaxobs diagnose` and `jaxobs export`.

A *group* is a set of observations that gets its own estimates, such as those of one
channel. Its *key* is its values of the columns that the rows are grouped by. A *cycle*
is one analysis of an assimilation, or one month of a free run.
"""

from jaxobs.xr._diagnosis._api import diagnose
from jaxobs.xr._diagnosis._exporting import assigned_variance, export
from jaxobs.xr._diagnosis._notes import words_for

__all__ = ["assigned_variance", "diagnose", "export", "words_for"]
