"""Prediction-error methods, on an extended Kalman filter.

| module | job |
|---|---|
| `likelihood` | the cost of the filter's errors, its gradient and its information |
| `noise_parameters`, `first_noises` | the sizes of the noises as unknowns, and where they start |
| `scoring` | maximum likelihood, by Fisher's method of scoring |
| `horizon` | the least error of predictions several samples ahead |
"""
