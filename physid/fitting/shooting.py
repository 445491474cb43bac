"""Multiple shooting with windows that grow to the whole record."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from physid.engines.grid import Windows
from physid.fitting.drift import anchor
from physid.fitting.session import Session
from physid.observers.hidden import ABSURD_ERROR, StateEstimate
from physid.observers.subspace import swing_rows
from physid.solvers.marquardt import marquardt
from physid.solvers.measurements import spread_of
from physid.solvers.objective import Guess, Objective, Stage

# A system counts as unstable if it magnifies an error by e^9 over a record. Chains of integrators do not.
_UNSTABLE_GROWTH = 9.0
# Its windows then end where an error has grown by e^3.
_WINDOW_GROWTH = 3.0
# So few rows determine little, and more steps would only send the parameters astray.
_CREEP_STEPS = 10


def open_stage(session: Session, horizon: int) -> Stage:
    """Windows of `horizon` rows, started from the latest states. The stage may have diverged."""
    data = session.data
    windows = session.tile(horizon)
    starts = session.states[windows.first]
    objective = Objective.over(session.engine_for(windows, starts), data, windows, session.movable)
    # A gap counts about as much as the same error would in all the samples of a window.
    samples = windows.count.mean() * data.seen.mean()
    balance = (1 - session.options.alpha) / session.options.alpha
    weight = math.sqrt(balance * samples) * session.noise.signal_to_noise / session.dynamics.state_spread
    objective.gap_weights = objective.continues[:, None] * weight
    session.noise.weigh(objective)
    return Stage(objective, objective.evaluate(Guess(session.theta, starts)))


def first_horizon(session: Session, swings: float) -> int:
    """Rows enough for the fastest output to swing by some radians, and for a few measurements per unknown start."""
    data = session.data
    informative = 3 * session.states.shape[1] / data.seen.sum(axis=1).mean()
    swing = swings * swing_rows(data, data.smoothed)
    return int(min(max(min(swing, data.longest / 8), informative, 2), session.longest))


def first_stage(session: Session, horizon: int, shortest: int = 2, most_error: float = ABSURD_ERROR) -> Stage:
    """The longest windows from `shortest` to `horizon` rows in which the start's simulation stays near the data."""
    while True:
        stage = open_stage(session, horizon)
        lost = ~np.isfinite(stage.at.run.ends).all(axis=1)
        for _ in range(6 if 0 < lost.mean() < 0.5 else 0):
            # Noise may have put a start outside the equations' domain, as below an empty tank.
            rows = stage.objective.windows.first[lost]
            session.states[rows] += 0.1 * (session.dynamics.state_center - session.states[rows])
            stage = open_stage(session, horizon)
            if not (lost := ~np.isfinite(stage.at.run.ends).all(axis=1)).any():
                break
        error = session.error(stage.at.residuals, stage.objective.seen)
        if horizon <= shortest or (error < most_error and math.isfinite(stage.cost) and not _is_chaotic(stage, error)):
            return Stage(stage.objective, session.begin(stage.objective, stage.at.guess))
        horizon = max(horizon // 2, shortest)


def _is_chaotic(stage: Stage, error: float) -> bool:
    """Whether windows have lost the data because they magnify the error of their starts."""
    return error > 0.2 and _growth_per_row(stage) * stage.horizon > _WINDOW_GROWTH / 2


def settle(session: Session, stage: Stage, final: bool, most: int | None = None) -> Stage:
    at = session.minimise(*stage, final, most)
    session.states[stage.objective.windows.rows] = at.run.states
    return Stage(stage.objective, at)


def grow(session: Session, stage: Stage) -> Stage:
    """Fit roughly on ever longer windows, as far as the options and the system's stability allow. The last stage is
    only opened."""
    longest, share, retries = session.longest, 2, 2
    while len(stage.at.gaps) > len(session.tile(longest).first):
        stage, share = settle(session, stage, final=False, most=session.budget // share), 4
        session.dynamics = replace(session.dynamics, state_spread=spread_of(stage.at.run.states))
        session.noise.update(*stage, keep_ratios=False)
        if longer := _longer_stage(session, stage, longest):
            stage = longer
            continue
        reopened = open_stage(session, stage.horizon)
        if math.isinf(reopened.cost):
            return stage
        # If fresh substeps spoil the same windows, the fit has leaned on the integration's error, and is redone.
        if not retries or reopened.cost < 4 * stage.cost:
            return reopened
        stage, retries = reopened, retries - 1
    return stage


def creep(session: Session, horizon: int) -> Stage:
    """Fit roughly to the first rows of each span, and then to twice as many each time. The last stage is only opened.

    Windows cannot mend what adds up from the beginning, such as a wrong frequency of time or a hidden state's drift.
    """
    spans, longest = session.spans, session.longest
    horizon = max(horizon, 3 * int(session.movable[: len(session.dynamics.params)].sum() + session.states.shape[1]))
    while True:
        session.spans = spans if horizon >= longest else Windows(spans.first, np.minimum(spans.count, horizon))
        stage = first_stage(session, min(horizon, longest), shortest=horizon)
        if horizon >= longest:
            return stage
        settle(session, stage, final=False, most=_CREEP_STEPS)
        horizon *= 2


def widen(session: Session, stage: Stage) -> Stage:
    """Go from an excerpt to all the rows, tenfold at a time, so that few of the dearest iterations are left to do."""
    data = session.data
    if session.spans is not data.grid.records:
        session.states = StateEstimate(session.current, data).complete(session.options.engine).states
    while session.spans is not data.grid.records:
        stage = settle(session, stage, final=True, most=session.budget // 2)
        session.spans = data.excerpt(10 * int(session.spans.count.sum()))
        stage = _fit_states(session, stage.horizon)
        stage = grow(session, _longer_stage(session, stage, session.longest) or open_stage(session, stage.horizon))
    return stage


def _fit_states(session: Session, longest: int) -> Stage:
    """With θ held, which makes steps cheap, fit the starts of ever longer windows, up to `longest` rows."""
    horizon = first_horizon(session, 1)
    while True:
        horizon = min(16 * horizon, longest)
        objective, at = first_stage(session, horizon)
        objective.movable = np.zeros_like(session.movable)
        for step in itertools.islice(marquardt(objective, at, 1e-6), 2):
            at = step.at
        session.states[objective.windows.rows] = at.run.states
        session.noise.update(objective, at, keep_ratios=False)
        if horizon == longest:
            return Stage(objective, at)


def finish(session: Session, stage: Stage) -> Stage:
    """Minimise to the end, and again if the substeps prove too coarse for where that led."""
    for _ in range(4):
        anchor(session, stage.objective)
        stage = settle(session, stage, final=True)
        if session.exhausted or _accurate(session, stage):
            break
        finer = open_stage(session, stage.horizon)
        if finer.objective.engine.substeps.sum() <= stage.objective.engine.substeps.sum():
            session.sloppiness /= 30
            finer = open_stage(session, stage.horizon)
        same = np.array_equal(finer.objective.engine.substeps, stage.objective.engine.substeps)
        if same or math.isinf(finer.cost):
            break
        stage = finer
    return stage


def misfit(session: Session, stage: Stage) -> float:
    """A size of the residuals by which to choose between fits to the same rows. The lowest is the most likely."""
    residuals, count, noise = stage.at.residuals, stage.objective.count, session.noise
    if noise.ratios is None:
        relative = np.sqrt((residuals**2).sum(axis=0) / np.maximum(count, 1)) / noise.spread
        size = math.exp(count @ np.log(relative + 1e-12) / count.sum())
    else:
        size = float(np.linalg.norm(residuals * noise.ratios))
    # Short windows flatter a model, so a fit that ended on them has to be much better to win.
    return size * math.sqrt(1 + stage.gap_share) * (3 if stage.horizon < session.longest / 2 else 1)


def _accurate(session: Session, stage: Stage) -> bool:
    """Whether halving every substep would change the outputs by far less than the noise."""
    objective, dynamics = stage.objective, session.dynamics
    if dynamics.system.discrete or dynamics.substeps:
        return True
    objective.engine.substeps *= 2
    change = objective.evaluate(stage.at.guess).residuals - stage.at.residuals
    objective.engine.substeps //= 2
    # On few samples finer steps cost nothing, and the fit's scores then agree with a simulation's to several digits.
    count = int(objective.count.sum())
    tolerance = 2e-3 if session.learns_nets else min(1e-4, 1e-10 * count**2)
    return bool(np.sum((objective.weights * change) ** 2) < tolerance * count)


def _longer_stage(session: Session, stage: Stage, longest: int) -> Stage | None:
    """The next windows: all the way if that costs little more, or else a few times longer."""
    # With the weights just set to the last residuals, this is what the last windows cost.
    cost = int(stage.objective.count.sum())
    if longest > 4 * stage.horizon:
        whole = open_stage(session, longest)
        if whole.cost < 2 * cost:
            return whole
    growth = _growth_per_row(stage)
    if growth * longest > _UNSTABLE_GROWTH:
        longest = min(longest, int(_WINDOW_GROWTH / growth))
    for factor in (4, 2):
        horizon = min(factor * stage.horizon, longest)
        if len(session.tile(horizon).first) >= len(stage.at.gaps):
            return None
        longer = open_stage(session, horizon)
        if longer.cost < (100 if factor > 2 else 1e6) * cost:
            return longer
    return None


def _growth_per_row(stage: Stage) -> float:
    """The largest Lyapunov exponent along the fitted states, per row, of the record where it is largest."""
    objective, engine = stage.objective, stage.objective.engine
    state = engine.seed(stage.at.guess.starts, with_theta=False)
    engine.sensitivities(stage.at.guess.theta, objective.windows, state, with_theta=False)
    spread = engine.dynamics.state_spread
    transitions = np.nan_to_num(state[:, :, 1 : 1 + len(spread)] * spread / spread[:, None])
    rates = []
    for windows in np.split(np.arange(len(state)), np.flatnonzero(~objective.continues)[:-1] + 1):
        product, logarithm = transitions[windows], 0.0
        while len(product) > 1:
            norms = np.maximum(np.abs(product).max(axis=(1, 2)), 1e-300)
            product, logarithm = product / norms[:, None, None], logarithm + np.log(norms).sum()
            paired = len(product) // 2 * 2
            product = np.concatenate([product[1:paired:2] @ product[:paired:2], product[paired:]])
        radius = max(np.abs(np.linalg.eigvals(product[0])).max(), 1e-300)
        rates.append((logarithm + math.log(radius)) / objective.windows.count[windows].sum())
    return max(rates)
