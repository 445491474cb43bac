"""The prediction criterion: the likelihood of an extended Kalman filter's innovations.

| module | job |
|---|---|
| `maximise` | the course of a fit |
| `likelihood` | the cost, its gradient and its information |
| `noises` | the sizes of the noises as unknowns |
| `scoring` | the steps |
| `drifts` | whether the default disturbances need a drift |
"""

from physid.fitting.criteria.prediction.maximise import PredictionFit, innovation_slopes, maximise_likelihood
from physid.fitting.criteria.prediction.noises import NoiseSize

__all__ = ["NoiseSize", "PredictionFit", "innovation_slopes", "maximise_likelihood"]
