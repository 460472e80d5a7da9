"""The one error that bad input raises."""


class InputError(ValueError):
    """A model, data set or option cannot be used. The message names the cause and the remedy.

    >>> magistan.Model()
    Traceback (most recent call last):
    magistan.errors.InputError: the model: [observations]: this section is missing or empty. Give ...
    """
