"""Estimators that are called within another estimator.

A user's estimator may call ``self.pilots(h)`` and return only a channel. The pilots still took
their time, and measured only some elements. So the reports of the inner calls are collected, and
they complete the result of the outer one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from xlsim.core import ops, tensors
from xlsim.estimation.report import Estimate, Report, either_flag, first_known


class InnerCall(NamedTuple):
    """What an inner estimator was ``given``, and its ``result``."""

    given: Report
    result: Report


class OuterCall:
    """The call of an estimator that was ``given`` a report, with the calls made within it."""

    def __init__(self, given: Report) -> None:
        self.given = given
        self.inner: list[InnerCall] = []

    def report_of(self, h: Any) -> Report | None:
        """The latest report that holds this very tensor, if there is one."""
        reports = [self.given, *(call.result for call in self.inner)]
        return next((report for report in reversed(reports) if report.h is h), None)

    def completed(self, result: Estimate | Report) -> Report:
        """The outer estimator's result, with what the inner ones reported and it leaves open."""
        report = Report(*result)
        if not self.inner:
            return report
        report = report._replace(
            pilot_share=first_known(report.pilot_share, self._pilot_share()),
            entries=first_known(report.entries, *(call.result.entries for call in self.inner)),
        )
        shape = tuple(self.given.h.shape)
        latest_first = [x.result for x in reversed(self.inner) if tuple(x.result.h.shape) == shape]
        if not latest_first:
            return report

        flagged = report.flagged
        if flagged is not None:
            flagged = tensors.per_user("flagged", flagged, self.given.h) > 0
        for inner in latest_first:
            flagged = either_flag(flagged, inner.flagged)
            report = report._replace(
                unexplained=first_known(report.unexplained, inner.unexplained),
                num_scatterers=first_known(report.num_scatterers, inner.num_scatterers),
            )
        report = report._replace(flagged=flagged)
        if isinstance(result, Report):  # which says itself what its channel is made of
            return report
        source = first_known(self.report_of(report.h), latest_first[0])
        return report._replace(
            noise=source.noise, elements=source.elements, combiner=source.combiner
        )

    def _pilot_share(self) -> Any:
        """Of all pilots that the inner estimators sent. None if they sent none."""
        shares = [
            ops.convert(call.result.pilot_share, "float64")
            for call in self.inner
            if call.result.pilot_share is not call.given.pilot_share
        ]
        return sum(shares) if shares else None


_outer_call: ContextVar[OuterCall | None] = ContextVar("outer_estimator", default=None)


def outer_call() -> OuterCall | None:
    """The call of the estimator that is running, if one is."""
    return _outer_call.get()


@contextmanager
def running(given: Report) -> Iterator[OuterCall]:
    """The scope in which an estimator works on the report that it was ``given``."""
    call = OuterCall(given)
    token = _outer_call.set(call)
    try:
        yield call
    finally:
        _outer_call.reset(token)
