"""The one way in which ``certify`` declines."""


def refusal(reason: str) -> ValueError:
    """The error for a result that the theory does not cover."""
    return ValueError(f"This result cannot be certified: {reason}")
