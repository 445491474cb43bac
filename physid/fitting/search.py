"""Shooting from several starts, for as long as the result leaves doubt."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting.monitor import Monitor
from physid.fitting.options import Options
from physid.fitting.session import Session
from physid.fitting.shooting import creep, first_horizon, first_stage, grow, misfit, settle, widen
from physid.fitting.start import Route, scattered, start_session
from physid.fitting.weighting import redundancies
from physid.solvers.measurements import Measurements
from physid.solvers.objective import Stage

_FROM_DATA = Route(invert=True, match=True, swings=1)
_FROM_GUESS = Route(invert=False, match=False, swings=2)
_CREEPING = Route(invert=False, match=False, swings=2, creep=True)
# Each attempt's route, and whether it starts from scattered parameters. The outputs may hide how fast the system is,
# as does the angle of a pendulum that goes over the top, so later attempts have shorter windows.
_PLAN = (
    (_FROM_DATA, False),
    (_FROM_GUESS, False),
    (_FROM_GUESS._replace(swings=1 / 8), False),
    (_CREEPING, False),
    (_FROM_GUESS, True),
    (_FROM_DATA._replace(swings=1 / 4), True),
    (_CREEPING, True),
    (_FROM_GUESS._replace(swings=1 / 4), True),
    (_FROM_DATA, True),
    (_CREEPING, True),
)
# Without physics to simulate, the data are the only way in. These attempts also differ in their random weights.
_BLACK_BOX_PLAN = tuple((_FROM_DATA._replace(swings=swings), False) for swings in (1, 4, 1, 8, 1 / 4))
_EXCERPT_ROWS = 12_000
# In rows times columns of the Jacobians so far. No new attempt starts after some seconds' worth.
_MOST_WORK = 3e8
# Residuals beyond this share of the outputs' spread suggest a false minimum, unless they are white.
_POOR = 0.3


class _Attempt(NamedTuple):
    session: Session
    stage: Stage
    error: float  # relative to the outputs' spread
    score: float  # lower is better


class Search:
    """`session` is the attempt under way, and afterwards the best one."""

    session: Session

    def __init__(self, dynamics: Dynamics, data: Measurements, options: Options, monitor: Monitor) -> None:
        self._dynamics, self._data, self.options, self.monitor = dynamics, data, options, monitor
        self.rng = np.random.default_rng(options.seed)
        self._attempts: list[_Attempt] = []
        self._has_params = any(not param.fixed for param in dynamics.params.values())

    def start(self, dynamics: Dynamics | None = None, route: Route | None = None) -> None:
        route = route or (_FROM_GUESS if self._dynamics.fitted else _FROM_DATA)
        self.session = start_session(
            dynamics or self._dynamics, self._data, self.options, self.monitor, route, self.rng
        )
        self.monitor.theta = self.session.theta

    def shoot(self) -> Stage:
        """The last stage of the best attempt, fitted roughly."""
        failure = None
        for dynamics, route in self._starts():
            try:
                self.start(dynamics, route)
                self._attempts.append(self._attempt(route))
            except FitError as error:
                failure = failure or error
            if self._attempts and self._convinced():
                break
        if not self._attempts:
            raise failure or FitError("The fit could not start.")
        self.fall_back()
        return widen(self.session, self._best.stage)

    def fall_back(self) -> bool:
        """Return to the best finished attempt, if there is one. False if not even a start was made."""
        if self._attempts:
            self.session = self._best.session
            self.monitor.theta = self.session.theta
        return hasattr(self, "session")

    def _starts(self) -> Iterator[tuple[Dynamics, Route]]:
        plan = _PLAN if self._has_params else _BLACK_BOX_PLAN
        if self._dynamics.fitted:
            plan = ((_FROM_GUESS, False), *(entry for entry in plan if entry != (_FROM_GUESS, False)))
        for route, scatter in plan:
            yield scattered(self._dynamics, int(self.rng.integers(2**32))) if scatter else self._dynamics, route

    def _attempt(self, route: Route) -> _Attempt:
        session = self.session
        session.spans = self._data.excerpt(max(_EXCERPT_ROWS, 30 * int(session.movable.sum())))
        horizon = first_horizon(session, route.swings)
        if route.creep:
            stage = creep(session, horizon)
        elif route.match and not self._has_params:
            # A black box that was matched to the data should follow them, or else its windows are too long.
            noise = float(np.sqrt(np.mean((self._data.roughness / self._data.output_spread) ** 2)))
            stage = grow(session, first_stage(session, horizon, most_error=_POOR + 2 * noise))
        else:
            stage = grow(session, first_stage(session, horizon))
        stage = settle(session, stage, final=False, most=session.budget // 4)
        # Windows that do not meet can follow any data.
        error = session.error(stage.at.residuals, stage.objective.seen) if stage.gap_share < 3 else math.inf
        return _Attempt(session, stage, error, misfit(session, stage))

    @property
    def _best(self) -> _Attempt:
        """Of attempts that are equally good, the first is the nearest to what the user declared."""
        return self._level_with_best[0]

    @property
    def _level_with_best(self) -> list[_Attempt]:
        lowest = min(attempt.score for attempt in self._attempts)
        return [attempt for attempt in self._attempts if attempt.score <= 1.02 * lowest]

    def _convinced(self) -> bool:
        session, stage, error, _ = self._best
        work = self.monitor.iterations * stage.at.residuals.size * stage.objective.engine.width(with_theta=True)
        spent = work > _MOST_WORK or (self.options.iterations is not None and not session.budget)
        if session.optimizer != "lm" or not stage.objective.engine.threads or spent:
            return True
        tiny, most_redundancy = (0.02, 1.2) if session.learns_nets else (1e-3, 1.5)
        white = redundancies(stage.at.residuals, stage.objective.seen).max() < most_redundancy
        if error < tiny or (error < 2 * _POOR and white):
            return True
        if not self._has_params:
            return not session.learns_nets
        if session.learns_nets:
            # Nets never end twice in the same place, so there is no agreement to wait for.
            return len(self._attempts) >= (2 if error < _POOR else 4)
        return len(self._level_with_best) >= (2 if error < _POOR else 4)
