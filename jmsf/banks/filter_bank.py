"""The two types that describe a multiwavelet transform."""

import math
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jmsf.backends.dispatch import namespace
from jmsf.banks.balancing import constant_direction, least_rotation
from jmsf.banks.polyphase import duality_defect, lengthened
from jmsf.core.arguments import as_array, as_numpy, check_finite, common_batch
from jmsf.core.arrays import Values, from_cpu
from jmsf.core.display import counted, described, polynomial, values_of
from jmsf.polynomial.shapes import as_polynomial, check_degree
from jmsf.runtime.compilation import in_one_program
from jmsf.runtime.fronts import committed_device, like_its_owner, to_jax

Filters = TypeVar("Filters")  # a bank, a prefilter, or any other tree of arrays of taps

EXACT_DEFECT = 1e-5  # above single precision's rounding, and the digits of any published table
_MOST_MEASURED_TAPS = 1024  # of a bank that is printed; the time grows with their square


class Prefilter(eqx.Module):
    """Turns blocks `x_n` of `p` samples into the vectors `v_n` that a bank acts on, and back.

    `v_n = sum_k pre_k x_{n+k}` and `x_n = sum_k post_k v_{n-k}`. Usually `p = r`; a smaller `p`
    oversamples. Axes before the taps are a batch's.
    """

    pre: Float[Array, "*batch taps r p"]
    post: Float[Array, "*batch taps p r"]
    name: str = eqx.field(static=True)

    def __init__(self, pre: Any, post: Any, *, name: str = "custom"):
        self.pre, self.post, self.name = as_array(pre, "pre"), as_array(post, "post"), name
        if self.pre.ndim < 3 or self.post.ndim < 3 or self.post.mT.shape != self.pre.shape:
            raise ValueError(
                "pre and post need shapes (..., taps, r, p) and (..., taps, p, r), not "
                f"{self.pre.shape} and {self.post.shape}."
            )
        check_finite(self.pre, "pre")
        check_finite(self.post, "post")
        self.pre, self.post = to_jax((self.pre, self.post), committed_device(pre, post))

    def __repr__(self) -> str:
        taps = {"pre": polynomial(self.pre), "post": polynomial(self.post)}
        return described(f"Prefilter {self.name!r}", taps)


class FilterBank(eqx.Module):
    """A two-channel bank of real r x r filters, each of shape (..., taps, r, r).

    Analysis is `s_m = sum_k C_k v_{2m+k}` and `d_m = sum_k D_k v_{2m+k}`. Synthesis applies the
    transposes of the dual filters, which an orthogonal bank omits. Shorter filters are padded with
    zeros at the end. The default prefilter is the rotation that balances the bank.

    Leading axes make it a batch of banks, and those of the filters and the prefilter broadcast.
    A batch has a length, and is indexed as an array of its shape would be.

    Example:
        >>> banks = jmsf.bank("sa4", t=np.linspace(5, 9, 100))
        >>> len(banks), banks[::10].lowpass.shape, banks[7].lowpass.shape
        (100, (10, 4, 2, 2), (4, 2, 2))
    """

    lowpass: Float[Array, "*batch taps r r"]
    highpass: Float[Array, "*batch taps r r"]
    dual_lowpass: Float[Array, "*batch taps r r"] | None
    dual_highpass: Float[Array, "*batch taps r r"] | None
    prefilter: Prefilter
    name: str = eqx.field(static=True)

    def __init__(
        self,
        lowpass: Any,
        highpass: Any,
        dual_lowpass: Any = None,
        dual_highpass: Any = None,
        *,
        prefilter: Prefilter | None = None,
        name: str = "custom",
    ):
        if (dual_lowpass is None) != (dual_highpass is None):
            raise ValueError("Give both dual filters, or neither for an orthogonal bank.")
        given = {"lowpass": lowpass, "highpass": highpass}
        if dual_lowpass is not None:
            given |= {"dual_lowpass": dual_lowpass, "dual_highpass": dual_highpass}
        filters = [as_filters(taps, name) for name, taps in given.items()]
        if len({f.shape[-1] for f in filters}) > 1:
            raise ValueError(f"The filters differ in r: shapes {[f.shape for f in filters]}.")
        taps, r = max(f.shape[-3] for f in filters), filters[0].shape[-1]
        batches = {name: f.shape[:-3] for name, f in zip(given, filters, strict=True)}
        if prefilter is not None:
            if not isinstance(prefilter, Prefilter) or prefilter.pre.shape[-2] != r:
                raise ValueError(f"prefilter must be a Prefilter that makes vectors of size {r}.")
            batches["the prefilter"] = batch_of(prefilter)
        batch = common_batch(batches, taps * r * r)
        filters = with_batch([_own_copy(lengthened(f, taps)) for f in filters], batch)
        if prefilter is None:
            prefilter = balancing_prefilter(*filters[:2])
        device = committed_device(lowpass, highpass, dual_lowpass, dual_highpass)
        filters, self.prefilter = to_jax((filters, with_batch(prefilter, batch)), device)
        self.lowpass, self.highpass = filters[:2]
        self.dual_lowpass, self.dual_highpass = filters[2:] or (None, None)
        self.name = name

    @property
    def r(self) -> int:
        return self.lowpass.shape[-1]

    @property
    def taps(self) -> int:
        return self.lowpass.shape[-3]

    @property
    @like_its_owner
    def analysis(self) -> Array:
        """The lowpass filter over the highpass filter, (..., taps, 2 r, r)."""
        return _stacked(self.lowpass, self.highpass)

    @property
    @like_its_owner
    def synthesis(self) -> Array:
        """The same for the dual filters, which in an orthogonal bank are the filters themselves."""
        if self.dual_lowpass is None or self.dual_highpass is None:
            return self.analysis
        return _stacked(self.dual_lowpass, self.dual_highpass)

    def __getitem__(self, index: Any) -> "FilterBank":
        batch = self._batch()
        xp = namespace(*jax.tree.leaves(index := jax.tree.map(_as_index, from_cpu(index))))
        # Indexing the banks' numbers gives NumPy's rules and errors, whatever holds the filters.
        places = xp.asarray(xp.arange(count := math.prod(batch)).reshape(batch)[index])
        whole = with_batch(from_cpu(self), batch)
        taken = jax.tree.map(lambda x: x.reshape(count, *x.shape[-3:])[places], whole)
        return to_jax(taken, committed_device(self)) if isinstance(self.lowpass, Array) else taken

    def __len__(self) -> int:
        return self._batch()[0]

    def __iter__(self) -> Iterator["FilterBank"]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        """A bank is always true. Otherwise Python would ask a single one for its length."""
        return True

    def _batch(self) -> tuple[int, ...]:
        if not (batch := batch_of(self)):
            raise TypeError(f"{self.name} is a single bank, and has no batch to count or index.")
        return batch

    def __repr__(self) -> str:
        title = f"FilterBank {self.name!r}"
        if getattr(self.lowpass, "ndim", 0) >= 3:
            batch = tuple(self.lowpass.shape[:-3])
            title += f": {f'a batch of shape {batch}, ' * bool(batch)}r = {self.r}"
            title += f", {counted(self.taps, 'tap')}{self._kind()}"
        fields = {"lowpass": polynomial(self.lowpass), "highpass": polynomial(self.highpass)}
        return described(title, fields | {"prefilter": getattr(self.prefilter, "name", None)})

    def _kind(self) -> str:
        """Words for its kind, which is measured: a bank without duals need not be orthogonal."""
        given = self.lowpass, self.highpass, self.dual_lowpass, self.dual_highpass
        filters = [values_of(taps) for taps in given if taps is not None]
        shape = tuple(self.lowpass.shape)
        known = [taps.astype(float) for taps in filters if taps is not None and taps.shape == shape]
        if len(known) < len(filters) or self.taps > _MOST_MEASURED_TAPS or 0 in shape:
            return ""
        defect = duality_defect(*(np.concatenate(x, -2) for x in (known[:2], known[-2:]))).max()
        kind = "orthogonal" if len(known) == 2 else "biorthogonal"
        return f", {kind}" if defect <= EXACT_DEFECT else f", misses reconstruction by {defect:.2g}"


def _as_index(part: Any) -> Any:
    """NumPy would take a tensor of one entry for an integer, and drop its axis."""
    is_foreign = hasattr(part, "ndim") and not isinstance(part, Array)
    return as_numpy(part, "The index") if is_foreign else part


def _stacked(
    low: Float[Values, "*batch taps r r"], high: Float[Values, "*batch taps r r"]
) -> Array:
    both = from_cpu([low, high]) if isinstance(low, Array) else [low, high]
    return namespace(*both).concatenate(both, axis=-2)


def as_filter(data: Any, name: str) -> Array:
    """One real, finite filter of shape (taps, r, r)."""
    taps, _ = as_polynomial(data, name)
    if taps.ndim != 3 or np.iscomplexobj(taps):
        raise ValueError(f"{name} must be one real filter, not {taps.dtype} of shape {taps.shape}.")
    return as_filters(taps, name)


def as_filters(data: Any, name: str) -> Array:
    """The same with any leading axes."""
    taps, _ = as_polynomial(data, name)
    if np.iscomplexobj(taps):
        raise ValueError(f"{name} must be a real filter, not {taps.dtype} of shape {taps.shape}.")
    check_degree(taps.shape)
    check_finite(taps, name)
    return taps


def batch_of(filters: Any) -> tuple[int, ...]:
    """The shape of the batch. Its arrays have it in common, unless `tree_at` has replaced some."""
    shapes = {tuple(leaf.shape[:-3]) for leaf in jax.tree.leaves(filters)}
    return shapes.pop() if len(shapes) == 1 else jax.numpy.broadcast_shapes(*shapes)


def with_batch(filters: Filters, batch: tuple[int, ...]) -> Filters:
    """The filters with this batch in front of each array, as `vmap` gives it and takes it."""

    def widened(taps: Any) -> Any:
        if tuple(taps.shape[:-3]) == batch:
            return taps
        return namespace(taps := from_cpu(taps)).broadcast_to(taps, (*batch, *taps.shape[-3:]))

    return jax.tree.map(widened, filters)


def balancing_prefilter(
    lowpass: Float[Values, "*batch taps r r"],
    highpass: Float[Values, "*batch taps r r"] | None = None,
) -> Prefilter:
    """The least rotation that takes a constant signal to the bank's constant direction."""
    return balancing_towards(constant_direction(lowpass, highpass))


def balancing_towards(direction: Any) -> Prefilter:
    return orthogonal_prefilter(least_rotation(direction), "balance")


def orthogonal_prefilter(matrix: Any, name: str) -> Prefilter:
    return Prefilter(matrix[..., None, :, :], matrix.mT[..., None, :, :], name=name)


@in_one_program
def _own_copy(taps: Any) -> Any:
    """A copy of the taps, since a caller may go on to edit the array that it gave."""
    return namespace(taps).pad(taps, [(0, 0)] * taps.ndim)
