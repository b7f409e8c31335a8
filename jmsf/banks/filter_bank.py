"""The two types that describe a multiwavelet transform."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from jmsf.backends.dispatch import namespace
from jmsf.banks.polyphase import duality_defect
from jmsf.core.arguments import as_array, check_finite
from jmsf.core.arrays import AnyArray, from_cpu
from jmsf.core.display import counted, described, polynomial, values_of
from jmsf.polynomial.shapes import as_polynomial, check_degree
from jmsf.runtime.fronts import committed_device, like_its_owner, to_jax

EXACT_DEFECT = 1e-5  # above single precision's rounding, and the digits of any published table
_MOST_MEASURED_TAPS = 1024  # of a bank that is printed; the time grows with their square


class Prefilter(eqx.Module):
    """Turns blocks `x_n` of `p` samples into the vectors `v_n` that a bank acts on, and back.

    `v_n = sum_k pre_k x_{n+k}` and `x_n = sum_k post_k v_{n-k}`. Usually `p = r`; a smaller `p`
    oversamples.
    """

    pre: Float[Array, "taps r p"]
    post: Float[Array, "taps p r"]
    name: str = eqx.field(static=True)

    def __init__(self, pre: Any, post: Any, *, name: str = "custom"):
        self.pre, self.post, self.name = as_array(pre, "pre"), as_array(post, "post"), name
        if self.pre.ndim != 3 or self.post.ndim != 3 or self.post.mT.shape != self.pre.shape:
            raise ValueError(
                "pre and post need shapes (taps, r, p) and (taps, p, r), not "
                f"{self.pre.shape} and {self.post.shape}."
            )
        check_finite(self.pre, "pre")
        check_finite(self.post, "post")
        self.pre, self.post = to_jax((self.pre, self.post), committed_device(pre, post))

    def __repr__(self) -> str:
        taps = {"pre": polynomial(self.pre), "post": polynomial(self.post)}
        return described(f"Prefilter {self.name!r}", taps)


class FilterBank(eqx.Module):
    """A two-channel bank of real r x r filters, each of shape (taps, r, r).

    Analysis is `s_m = sum_k C_k v_{2m+k}` and `d_m = sum_k D_k v_{2m+k}`. Synthesis applies the
    transposes of the dual filters, which an orthogonal bank omits. Shorter filters are padded with
    zeros at the end. The default prefilter is the rotation that balances the bank.
    """

    lowpass: Float[Array, "taps r r"]
    highpass: Float[Array, "taps r r"]
    dual_lowpass: Float[Array, "taps r r"] | None
    dual_highpass: Float[Array, "taps r r"] | None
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
        filters = [as_filter(lowpass, "lowpass"), as_filter(highpass, "highpass")]
        if dual_lowpass is not None:
            filters += [as_filter(dual_lowpass, "dual_lowpass")]
            filters += [as_filter(dual_highpass, "dual_highpass")]
        if len({f.shape[-1] for f in filters}) > 1:
            raise ValueError(f"The filters differ in r: shapes {[f.shape for f in filters]}.")
        taps = max(map(len, filters))
        filters = [namespace(f).pad(f, ((0, taps - len(f)), (0, 0), (0, 0))) for f in filters]
        if prefilter is None:
            prefilter = balancing_prefilter(*filters[:2])
        device = committed_device(lowpass, highpass, dual_lowpass, dual_highpass)
        filters, self.prefilter = to_jax((filters, prefilter), device)
        self.lowpass, self.highpass = filters[:2]
        self.dual_lowpass, self.dual_highpass = filters[2:] or (None, None)
        self.name = name
        if not isinstance(self.prefilter, Prefilter) or self.prefilter.pre.shape[1] != self.r:
            raise ValueError(f"prefilter must be a Prefilter that makes vectors of size {self.r}.")

    @property
    def r(self) -> int:
        return self.lowpass.shape[-1]

    @property
    def taps(self) -> int:
        return self.lowpass.shape[-3]

    @property
    @like_its_owner
    def analysis(self) -> Array:
        """The lowpass filter over the highpass filter, (taps, 2 r, r)."""
        return _stacked(self.lowpass, self.highpass)

    @property
    @like_its_owner
    def synthesis(self) -> Array:
        """The same for the dual filters, which in an orthogonal bank are the filters themselves."""
        if self.dual_lowpass is None or self.dual_highpass is None:
            return self.analysis
        return _stacked(self.dual_lowpass, self.dual_highpass)

    def __repr__(self) -> str:
        title = f"FilterBank {self.name!r}"
        if getattr(self.lowpass, "ndim", None) == 3:
            title += f": r = {self.r}, {counted(self.taps, 'tap')}{self._kind()}"
        fields = {"lowpass": polynomial(self.lowpass), "highpass": polynomial(self.highpass)}
        return described(title, fields | {"prefilter": getattr(self.prefilter, "name", None)})

    def _kind(self) -> str:
        """Measured, since a bank without duals need not be orthogonal."""
        given = self.lowpass, self.highpass, self.dual_lowpass, self.dual_highpass
        filters = [values_of(taps) for taps in given if taps is not None]
        known = [taps.astype(float) for taps in filters if taps is not None and taps.ndim == 3]
        if len(known) < len(filters) or self.taps > _MOST_MEASURED_TAPS:
            return ""
        defect = duality_defect(np.hstack(known[:2]), np.hstack(known[-2:]))
        kind = "orthogonal" if len(known) == 2 else "biorthogonal"
        return f", {kind}" if defect <= EXACT_DEFECT else f", misses reconstruction by {defect:.2g}"


def _stacked(low: Array, high: Array) -> Array:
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


def constant_direction(lowpass: Array, highpass: Array | None = None) -> Array:
    """The unit vector whose constant sequence passes the lowpass filter alone, or most nearly."""
    xp = namespace(lowpass, highpass)
    misfit = lowpass.sum(axis=0) - 2**0.5 * xp.eye(lowpass.shape[-1], dtype=lowpass.dtype)
    if highpass is not None:
        misfit = xp.concatenate([misfit, highpass.sum(axis=0)])
    return _positive(xp.linalg.svd(misfit, full_matrices=False)[2][-1])


def _positive(direction: Array) -> Array:
    return namespace(direction).where(direction.sum() < 0, -direction, direction)


def balancing_prefilter(lowpass: Array, highpass: Array | None = None) -> Prefilter:
    """The least rotation that takes a constant signal to the bank's constant direction."""
    return balancing_towards(constant_direction(lowpass, highpass))


def balancing_towards(direction: Array) -> Prefilter:
    target = _positive(direction)
    rotation = rotation_between(namespace(target).full_like(target, len(target) ** -0.5), target)
    return Prefilter(rotation[None], rotation.T[None], name="balance")


def rotation_between(start: AnyArray, end: AnyArray) -> AnyArray:
    """The rotation, in their plane, from one unit vector to another that is not opposite."""
    xp = namespace(start, end)
    middle = start + end
    turn = 2 * xp.outer(end, start) - xp.outer(middle, middle) / (1 + (start * end).sum())
    return xp.eye(len(start), dtype=start.dtype) + turn
