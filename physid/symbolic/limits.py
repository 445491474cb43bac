"""How large a model may be. Each limit is far above real use, so that a mistake is refused before it eats memory."""

from physid.errors import ModelError

CHARACTERS = 500_000  # in the equation text
EQUATIONS = 1_000
NESTING = 100  # operations or brackets inside one another
OPERATIONS = 300_000  # in the explicit system
STATES = 1_000  # lags included
PARAMETERS = 2_000  # the entries of matrices and fitted tables included, and the values of all records
ENTRIES = 1_000_000  # of one table or constant matrix
EVENTS = 100
SWITCHES = 1_000  # distinct comparisons, roundings and dead times that are located in time
NET_LAYERS = 50
NET_OUTPUTS = 1_000
NET_WEIGHTS = 5_000_000  # in one net


def check_limit(what: str, count: int, limit: int) -> None:
    """Refuse a model that has more than `limit` of something."""
    if count > limit:
        raise ModelError(f"The model is too large: it has {count:,} {what}, and the limit is {limit:,}.")
