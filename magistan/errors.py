"""The one error that bad input raises."""


class InputError(ValueError):
    """A model, data set or option that cannot be used. The message names the cause and the remedy."""
