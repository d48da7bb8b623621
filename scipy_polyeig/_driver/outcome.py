"""What every route does around its search: watching it, and writing up its answer."""

from collections import Counter
from contextlib import closing
from typing import NamedTuple

from .._locg.control import Ending
from .._locg.monitor import Monitor
from .._locg.pairs import Pairs
from .._result import EigenResult
from .call import Request


class Outcome(NamedTuple):
    result: EigenResult
    ending: Ending

    @staticmethod
    def of(
        pairs: Pairs,
        ending: Ending,
        monitor: Monitor,
        products: Counter[str],
        preconditioner: str,
        *,
        certified: bool = False,
    ) -> "Outcome":
        pairs = monitor.finish(pairs)
        result = EigenResult(
            eigenvalues=pairs.values,
            eigenvectors=pairs.vectors,
            residual_norms=pairs.norms,
            converged=pairs.converged,
            iterations=monitor.iterations,
            products=dict(products),
            lambda_history=monitor.lambda_history,
            residual_history=monitor.residual_history,
            shift=pairs.shift,
            preconditioner=preconditioner,
            certified=certified,
        )
        return Outcome(result, ending)


def watching(request: Request) -> closing[Monitor]:
    options = request.options
    monitor = Monitor(
        request.problem,
        None if options.subset_by_value else request.k,
        options.callback,
        order=request.order,
        hidden=request.inside,
        verbose=bool(options.verbosityLevel),
        progress=options.progress,
    )
    return closing(monitor)


def take_products(request: Request, solves: int | None = None) -> Counter[str]:
    """Those of each coefficient, and the `solves` with M. Their counts then begin anew."""
    counts: Counter[str] = Counter()
    pairs = zip(request.coefficients, request.problem.operators)
    for given, used in sorted(pairs, key=lambda pair: pair[0].name):
        if given.is_given:
            counts[given.name] = sum(operator.products for operator in {given, used})
        given.products = used.products = 0
    if solves is not None:
        counts["M"] = solves
    if request.m:
        request.m.operator.products = 0
    return counts
