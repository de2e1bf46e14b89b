"""The peak memory of the whole process, with the interpreter, the kernels and a 64 MB array."""

import fasttn

from .cases import field
from .steps import ROUTES, iterate

_SHAPE = 100, 80, 40, 25


class Search:
    def setup(self) -> None:
        self.x = field(_SHAPE)

    def peakmem_decompose(self) -> None:
        fasttn.decompose(self.x, 0.05, effort="fast", threads=1)


class Iteration:
    params, param_names = list(ROUTES), ["route"]

    def setup(self, route: str) -> None:
        self.x = field(_SHAPE)

    def peakmem_svdinstn(self, route: str) -> None:
        iterate(self.x, fasttn.ring(4, 3), 2, route)
