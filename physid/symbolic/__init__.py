"""Text or sympy equations to one explicit system."""
