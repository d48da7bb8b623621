from .._types import Array

def step(
    matrix: tuple[Array, Array, Array, int] | None,
    out: Array,
    x: Array,
    y: Array | None,
    r: Array | None,
    weights: Array | None,
    alpha: float,
    beta: float,
    gamma: float,
    threads: int,
    /,
) -> None: ...
def gram(out: Array, x: Array, y: Array, threads: int, /) -> None: ...
def dots(out: Array, x: Array, y: Array, threads: int, /) -> None: ...
def combine(out: Array, x: Array, small: Array, threads: int, accumulate: bool, /) -> None: ...
def rescale(out: Array, x: Array, factors: Array, threads: int, accumulate: bool, /) -> None: ...
