"""The loop that drives any fitting method, with its limits, checkpoints and several starts."""

from sqnjax.fitting.engine._attempt import Attempt, Limits
from sqnjax.fitting.engine._driver import arithmetic, on_host, solve
from sqnjax.fitting.engine._endings import Ending
from sqnjax.fitting.engine._fit import Fit
from sqnjax.fitting.engine._method import AttemptAndState, Method
from sqnjax.fitting.engine._starts import Start, Starts
from sqnjax.fitting.engine._watch import Watch
