"""The prediction criterion: the likelihood of an extended Kalman filter's innovations.

| module | job |
|---|---|
| `maximise` | the course of a fit |
| `setup` | the filter for a set of disturbances, and their first sizes |
| `likelihood` | the cost, its gradient and its information |
| `noises` | the sizes of the noises as unknowns |
| `scoring` | the steps |
| `rounds` | from an excerpt to all rows, and from rough steps to fine ones |
| `whiteness` | tests of the innovations |
| `drifts` | whether the default disturbances need a drift |
| `summary` | the result |
"""

from physid.fitting.prediction.maximise import innovation_slopes, maximise_likelihood
from physid.fitting.prediction.noises import NoiseSize
from physid.fitting.prediction.summary import PredictionFit

__all__ = ["NoiseSize", "PredictionFit", "innovation_slopes", "maximise_likelihood"]
