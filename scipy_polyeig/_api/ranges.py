"""``subset_by_value``: every eigenvalue in a range, in slices or from products."""

import warnings
from contextlib import closing
from dataclasses import replace
from typing import Any

from .._automatic.entries import has_sparse_entries
from .._automatic.prices import Prices
from .._errors import ConvergenceWarning
from .._iteration.monitor import Monitor
from .._linalg.thread_count import fixed_thread_count
from .._problem.coefficients import Kind
from .._result import EigenResult
from .._slicing import routes
from .._types import OperatorLike
from . import sliced
from .driver import products_of, result_of
from .messages import interior_range, range_shortfall
from .options import Options
from .range_by_products import ByProducts, InteriorRangeError
from .request import is_automatic, prepare


def solve_range(
    kind: Kind, coefficients: Any, X: Any, M: OperatorLike, Y: Any, options: Options
) -> EigenResult:
    """Check and run a call, and warn on behalf of the public function that called this one."""
    _refuse_rivals(options, Y)
    is_auto = is_automatic(kind, M)
    options = replace(options, k=1, largest=False, eigentype="positive")
    request = prepare(kind, coefficients, X, None if is_auto else M, None, options)
    problem, options, space = request.problem, request.options, request.problem.space
    bounds = options.subset_by_value
    assert bounds
    is_sparse = is_auto and has_sparse_entries(problem)
    prices = Prices.of(space, problem.operators, 1) if is_sparse else None
    is_sliced = is_auto and routes.can_factorize(problem, prices)
    monitor = Monitor(
        replace(problem, units=None),
        None,
        options.callback,
        order=request.order if is_sliced else None,
        hidden=0,
        verbose=bool(options.verbosityLevel),
        progress=options.progress,
    )
    threads = fixed_thread_count(space.ranks.size, runs_other_code=request.runs_other_code)
    with threads, closing(monitor):
        if is_sliced:
            size = routes.slice_size(prices, space.n)
            pairs, ending, is_certified, solves = sliced.in_range(request, bounds, size, monitor)
            products, name = products_of(request) | {"M": solves}, "factorized"
        else:
            search = ByProducts(request, (coefficients, X, M), monitor)
            try:
                search.run()
            except InteriorRangeError:
                raise interior_range(request, is_auto) from None
            search.products.update(products_of(request))
            pairs, ending, is_certified = bounds.select(search.pairs, problem), search.ending, False
            products, name = dict(search.products), search.preconditioner
        result = result_of(monitor.finish(pairs), monitor, products, name, is_certified)
    if ending not in ("converged", "callback") and space.ranks.rank == 0:
        warnings.warn(range_shortfall(request, result, ending), ConvergenceWarning, stacklevel=3)
    return result


def _refuse_rivals(options: Options, Y: Any) -> None:
    if options.k is not None:
        raise ValueError(
            f"k = {options.k!r} cannot be given with subset_by_value, since the range decides how "
            "many pairs there are. Leave one of them out."
        )
    if Y is not None:
        raise ValueError(
            "Y cannot be given with subset_by_value, which finds every eigenvalue in the range. "
            "Leave Y out, or narrow the range."
        )
