"""Apply a function of nearby samples to large data in overlapping tiles, all of one shape."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import from_cpu
from jmsf.core.progress import is_heard, progress_bar
from jmsf.runtime.chunks import Platform
from jmsf.transforms.boundary import fold

_TILE_SAMPLES = 2**20  # without the overlap; the denoiser then works in about 300 MB
_ACCELERATOR_TILES = 4  # of a batch at once, which with their derivatives fit its budget
_LEAST_CORE = 4  # overlaps, so that most of the work on a tile is kept


class _Axis(NamedTuple):
    length: int
    core: int  # the samples that each tile gives to the result
    overlap: int

    @property
    def tiles(self) -> int:
        return -(-self.length // self.core)

    def places(self, tile: Any) -> Any:
        """Past its ends the data is mirrored."""
        places = tile * self.core + np.arange(-self.overlap, self.core + self.overlap)
        return fold(places, self.length)[0]


class Tiling(NamedTuple):
    axes: tuple[_Axis, ...]  # none if the data is taken whole

    @classmethod
    def of(
        cls,
        shape: tuple,
        smooth: tuple[int, ...],
        whole: int | None,
        block: int,
        overlap: int,
        platform: Platform = Platform.CPU,
    ) -> "Tiling":
        """Along the `smooth` axes tiles overlap, and start at multiples of `block`.

        The platform decides only how many members of a batch a tile has, which changes no result.
        """
        if not isinstance(size := math.prod(shape), int) or size <= 2 * _TILE_SAMPLES:
            return cls(())
        axes = [_Axis(length, length, 0) for length in shape]
        room = _TILE_SAMPLES / (1 if whole is None else shape[whole])
        for done, axis in enumerate(sorted(smooth, key=shape.__getitem__)):
            side = max(room ** (1 / (len(smooth) - done)), _LEAST_CORE * overlap, block)
            if shape[axis] > side + 2 * overlap:
                core = math.ceil(shape[axis] / math.ceil(shape[axis] / side) / block) * block
                axes[axis] = _Axis(shape[axis], core, overlap)
            room /= axes[axis].core
        room *= _ACCELERATOR_TILES if platform is Platform.ACCELERATOR else 1
        for axis in sorted({*range(len(shape))} - {*smooth, whole}, reverse=True):
            count = math.ceil(shape[axis] / max(int(room), 1))
            axes[axis] = _Axis(shape[axis], math.ceil(shape[axis] / count), 0)
            room /= axes[axis].core
        return cls(tuple(axes))

    def apply(self, function: Callable[..., Array], x: Array, *others: Array) -> Array:
        """`function(x, *others)`, where the `others` broadcast against `x`."""
        tiles = list(itertools.product(*(range(axis.tiles) for axis in self.axes)))
        if len(tiles) == 1:
            return function(x, *others)
        cores = tuple(slice(axis.overlap, axis.overlap + axis.core) for axis in self.axes)

        def on_tile(tile: Any) -> Array:
            return from_cpu(function(*(self._cut(array, tile) for array in (x, *others))))[cores]

        if not isinstance(x, np.ndarray):
            return self._joined(lax.map(on_tile, jnp.array(tiles)))
        result = np.empty_like(x, order="C")
        with progress_bar(len(tiles), shown=is_heard()) as show:
            for done, tile in enumerate(tiles, 1):
                spans = zip(tile, self.axes, strict=True)
                part = result[tuple(slice(k * a.core, (k + 1) * a.core) for k, a in spans)]
                part[...] = on_tile(tile)[tuple(map(slice, part.shape))]
                show(done, f"tile {done} of {len(tiles)}")
        return result

    def _cut(self, array: Array, tile: Any) -> Array:
        places = [
            axis.places(tile[index]) if size > 1 else np.zeros(1, int)
            for index, (axis, size) in enumerate(zip(self.axes, array.shape, strict=True))
        ]
        return array[namespace(*places).ix_(*places)]

    def _joined(self, cores: Array) -> Array:
        dimensions = len(self.axes)
        grid = cores.reshape(*(axis.tiles for axis in self.axes), *cores.shape[1:])
        paired = grid.transpose(
            [k for axis in range(dimensions) for k in (axis, dimensions + axis)]
        )
        whole = paired.reshape([axis.tiles * axis.core for axis in self.axes])
        return whole[tuple(slice(axis.length) for axis in self.axes)]
