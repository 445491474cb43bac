"""C, python-control, CasADi and the saved-model format."""
