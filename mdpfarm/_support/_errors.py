"""The exceptions and warnings that mdpfarm raises."""


class InputError(ValueError):
    """A value, file or policy is unusable. The message names it and the remedy."""


class SizeLimitError(InputError):
    """The job is past a size limit. The message gives its estimated memory."""


class UnstableError(InputError):
    """A queue, or another variable, grows without bound."""


class ConvergenceError(RuntimeError):
    """A method ended without an answer that it can vouch for."""


class CutOffWarning(UserWarning):
    """The cut-off on the number of jobs has changed the answer."""


class InputWarning(UserWarning):
    """An option has no effect, or an input can be read in two ways. The message says which."""
