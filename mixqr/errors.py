"""What mixqr raises and warns about."""


class MixqrError(ValueError):
    """Input that mixqr cannot use. The message names the cause."""


class FormulaError(MixqrError):
    """A formula that cannot be read, or that names something unknown."""


class DataError(MixqrError):
    """A table, file or column that the model cannot use."""


class IncompatibleError(MixqrError):
    """Components that cannot work together on this model."""


class MixqrWarning(UserWarning):
    """A fit was made, but something about it needs care."""


class ConvergenceWarning(MixqrWarning):
    """The engine stopped before it reached the optimum."""
