"""Figures of a model against data. Each is a new pyplot figure, or is drawn into `figure`."""
