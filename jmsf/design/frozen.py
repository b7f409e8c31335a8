"""Arrays that a module holds fixed, in a form that no optimizer takes for parameters."""

from typing import Any, NamedTuple

import numpy as np

from jmsf.banks.filter_bank import Prefilter


class Frozen(NamedTuple):
    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, array: Any) -> "Frozen":
        return cls(np.shape(array), np.asarray(array, float).tobytes())

    def values(self, dtype: Any = float) -> np.ndarray:
        return np.frombuffer(self.data).reshape(self.shape).astype(dtype)


class FrozenPrefilter(NamedTuple):
    pre: Frozen
    post: Frozen
    name: str

    @classmethod
    def of(cls, prefilter: Prefilter) -> "FrozenPrefilter":
        return cls(Frozen.of(prefilter.pre), Frozen.of(prefilter.post), prefilter.name)

    def thawed(self, dtype: Any) -> Prefilter:
        return Prefilter(self.pre.values(dtype), self.post.values(dtype), name=self.name)
