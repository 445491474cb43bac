"""Statistics of series: autoregressions, whiteness, robust losses and the test for feedback."""
