"""Linear models of a plant: equilibria, linearisation, responses and spectral estimates."""
