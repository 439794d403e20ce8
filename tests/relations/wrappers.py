"""Parts of one's own that only call a built-in one, written as a user would. They claim nothing."""

import xlsim


class OwnChannel(xlsim.Channel):
    path_loss = True

    def __init__(self, array, inner, **kwargs):
        super().__init__(array, **kwargs)
        self.inner = inner

    def propagate(self, positions):
        return self.inner(positions)


class OwnEstimator(xlsim.Estimator):
    def __init__(self, inner, **kwargs):
        super().__init__(**kwargs)
        self.inner = inner

    def estimate(self, h, known):
        return self.inner.report(known)


class OwnSelector(xlsim.Selector):
    def __init__(self, inner, **kwargs):
        super().__init__(**kwargs)
        self.inner = inner

    def select(self, h):
        return self.inner(h)


class OwnPrecoder(xlsim.Precoder):
    def __init__(self, inner, **kwargs):
        super().__init__(**kwargs)
        self.inner = inner

    def precode(self, h):
        return self.inner(h)


class OwnRule(xlsim.PowerRule):
    def __init__(self, inner, **kwargs):
        super().__init__(**kwargs)
        self.inner = inner

    def allocate(self, gains, noise):
        return self.inner(gains**0.5, noise[:, 0])


def wrapped(part):
    """A part within one's own of the same kind. A scheduler has nothing that one could call."""
    precision = {"precision": part.precision}
    if isinstance(part, xlsim.Channel):
        return OwnChannel(part.array, part, **precision)
    if isinstance(part, xlsim.Selector):
        return OwnSelector(part, max_users=part.max_users, **precision)
    kinds = {xlsim.Estimator: OwnEstimator, xlsim.Precoder: OwnPrecoder, xlsim.PowerRule: OwnRule}
    return next((own(part, **precision) for x, own in kinds.items() if isinstance(part, x)), part)
