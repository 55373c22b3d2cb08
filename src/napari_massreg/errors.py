"""The error that bad input raises."""


class InputError(ValueError):
    """Input that cannot be used. The message names the input, the cause and the remedy.

    Examples
    --------
    >>> from napari_massreg import Options
    >>> Options(mu=0)
    Traceback (most recent call last):
    napari_massreg.errors.InputError: The option mu (μ) is 0; it must be a finite number above 0.
    """
