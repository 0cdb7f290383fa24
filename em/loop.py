"""The loop that every algorithm for a mode runs in, and the turns that several fits take in one model."""

from collections.abc import Callable

PATIENCE = 50
"""EM crawls along a flat direction, so an unfinished fit is also checked after every so many iterations."""
FRESH_ROUNDS = 2
"""In the first, each fit has to take what the others explain for noise. So the second starts afresh too."""
MOST_FRESH_ROUNDS = 5
"""While the fresh fits select more and more, as when random effects give back what they took, they go on."""
MOST_ROUNDS = 200


class Iteration:
    """An algorithm on its way from one start."""

    is_hopeless = False
    """Whether it should stop, though it has not converged."""

    def __init__(self) -> None:
        self.objective: list[float] = []
        self.converged = False

    def step(self, tol: float) -> bool:
        """One iteration, which records the objective. Whether it moved nothing by ``tol``."""
        raise NotImplementedError

    def leave_saddle(self) -> bool:
        """The second-order check, which comes before any end. Whether it found a way on."""
        return False

    def iterate(self, max_iter: int, tol: float) -> None:
        """The limit counts the iterations of earlier calls too."""
        self.converged = False
        while len(self.objective) < max_iter and not (self.converged or self.is_hopeless):
            self.converged = self.step(tol)
            if (self.converged or len(self.objective) % PATIENCE == 0) and self.leave_saddle():
                self.converged = False


class Turns(Iteration):
    """Fits that each depend on the others, or on a variance that depends on them."""

    def __init__(self, refit: Callable[[bool], tuple[float, int]]) -> None:
        """``refit(fresh)`` makes each once more, and gives the greatest change and the features selected."""
        super().__init__()
        self.refit = refit
        self.is_fresh = True

    def step(self, tol: float) -> bool:
        moved, size = self.refit(self.is_fresh)
        has_settled = not self.is_fresh and moved < tol
        has_grown = not self.objective or size > self.objective[-1]
        self.objective.append(size)
        most = MOST_FRESH_ROUNDS if self.is_fresh and has_grown else FRESH_ROUNDS
        self.is_fresh = len(self.objective) < most
        return has_settled


def take_turns(refit: Callable[[bool], tuple[float, int]], tol: float) -> bool:
    """Whether they settled."""
    turns = Turns(refit)
    turns.iterate(MOST_ROUNDS, tol)
    return turns.converged
