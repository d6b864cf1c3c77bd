"""What the library raises and warns with when the fault lies in its input."""


class InputError(ValueError):
    """Data, a network, a file or a setting cannot be used. The message names the cause."""


class InputWarning(UserWarning):
    """The input can be used, but may not be what was meant."""
