"""Draws of the coefficients, held whole or as just their nonzero entries."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from shrinkzoo.models.columns.storage import as_dense, blocks
from shrinkzoo.models.numerics.arrays import Floats, Ints

NONZERO = "nonzero_draws"
"""The group of a result that holds them in the second way."""


def columns_of(features: Ints, q: int) -> Ints:
    """Where those features are in ``Draws.values``, with ``q`` responses."""
    return (features[:, None] * np.int64(q) + np.arange(q)).ravel()


@dataclass(frozen=True, eq=False)
class Draws:
    """``values`` has a row for each draw, chain after chain, and a column for each (feature, response)."""

    values: Any
    chains: int
    across: tuple[int, ...]
    """(responses,), or () for a one-dimensional y."""

    @classmethod
    def whole(cls, beta: Floats) -> "Draws":
        return cls(
            beta.reshape(beta.shape[0] * beta.shape[1], math.prod(beta.shape[2:])), len(beta), beta.shape[3:]
        )

    @classmethod
    def from_entries(cls, value: Floats, feature: Ints, p: int, holders: Any, chains: int) -> "Draws":
        """From each entry's value and feature, and ``holders``, which is 1 at each of its (draw, entry)."""
        draw, entry = holders.nonzero()
        q = int(np.prod(value.shape[1:]))
        row = np.repeat(draw, q)
        column = columns_of(feature[entry], q)
        values = scipy.sparse.csc_array((value[entry].ravel(), (row, column)), (holders.shape[0], p * q))
        return cls(values, chains, value.shape[1:])

    def __len__(self) -> int:
        return int(self.values.shape[0])

    @property
    def per_chain(self) -> int:
        return len(self) // self.chains

    @property
    def q(self) -> int:
        return self.across[0] if self.across else 1

    @property
    def p(self) -> int:
        return int(self.values.shape[1]) // self.q

    def of(self, features: Ints) -> Floats:
        """(draws, those features, any responses)."""
        part = self.values[:, columns_of(features, self.q)]
        return as_dense(part).reshape(len(self), len(features), *self.across)

    def each(self, statistic: Callable[[Floats], Any]) -> Floats:
        """A statistic of each feature's draws. It reduces the first axis, and may put one in its place."""
        slices = list(blocks(self.p, len(self))) or [slice(0)]
        parts = [np.asarray(statistic(self.of(np.arange(self.p)[at]))) for at in slices]
        return np.concatenate(parts, axis=-1 - len(self.across))

    def mean(self) -> Floats:
        return self.each(lambda draws: draws.mean(axis=0))

    @property
    def counts(self) -> Ints:
        """In how many draws each feature is included."""
        return np.diff(self.included.indptr)

    @cached_property
    def _entries(self) -> scipy.sparse.csr_array:
        if scipy.sparse.issparse(self.values):
            return scipy.sparse.csr_array(self.values)
        row, column = np.divmod(np.flatnonzero(self.values != 0), self.values.shape[1])
        start = np.searchsorted(row, np.arange(len(self) + 1))
        return scipy.sparse.csr_array((self.values[row, column], column, start), self.values.shape)

    @cached_property
    def included(self) -> scipy.sparse.csc_array:
        """(draws, features): 1 where some response's effect is not zero."""
        nonzero = (self._entries != 0).astype(np.float32)
        if self.q > 1:
            nonzero = nonzero @ scipy.sparse.kron(scipy.sparse.eye_array(self.p), np.ones((self.q, 1)))
        return scipy.sparse.csc_array(nonzero.sign(), dtype=np.float32)

    def by_chain(self, pattern: Any) -> Floats:
        """(chains, columns): the share of each chain's draws in which a pattern is 1."""
        adder = scipy.sparse.kron(scipy.sparse.eye_array(self.chains), np.ones((1, self.per_chain)), "csr")
        return (adder @ pattern).toarray() / self.per_chain

    @cached_property
    def used(self) -> Ints:
        """The features that are not always zero."""
        if self._is_mostly_zero:
            return np.flatnonzero(self.counts)
        return np.flatnonzero(self.values.any(axis=0).reshape(self.p, self.q).any(axis=1))

    @cached_property
    def _is_mostly_zero(self) -> bool:
        first = self.values[: self.per_chain : 10]
        return scipy.sparse.issparse(first) or 10 * np.count_nonzero(first) < first.size

    @cached_property
    def _used_by_response(self) -> list[Any]:
        if not self._is_mostly_zero and self.q == 1 and len(self.used) == self.p:
            return [self.values]
        values = self._entries if self._is_mostly_zero else self.values
        return [values[:, self.used * self.q + c] for c in range(self.q)]

    def times(self, columns: Callable[[Ints], Floats]) -> Floats:
        """(draws, rows, responses): the product with a matrix, whose (features, rows) parts are given."""

        def product(block: slice) -> Floats:
            part = columns(self.used[block])
            is_all = len(part) == len(self.used)
            each = [(values if is_all else values[:, block]) @ part for values in self._used_by_response]
            return each[0][..., None] if self.q == 1 else np.stack(each, axis=-1)

        first, *others = list(blocks(len(self.used), columns(self.used[:0]).shape[1] // 4)) or [slice(0)]
        total = product(first)
        for block in others:
            total += product(block)
        return total
