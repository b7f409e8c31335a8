"""A bank that makes a texture sparse, learned by differentiating through the transform."""

import jax
import jax.numpy as jnp
import optax
import skimage

import jmsf

jax.config.update("jax_enable_x64", True)

brick = jnp.asarray(skimage.data.brick(), float)
seen, unseen = brick[:128, :128], brick[256:, 256:]


def detail_size(bank: jmsf.FilterBank | str, image: jax.Array = seen) -> jax.Array:
    """A smoothed mean magnitude. At a fixed energy, smaller is sparser."""
    details = jax.tree.leaves(jmsf.wavedec2(image, bank, "periodization", level=2)[1:])
    return sum(jnp.sqrt(band**2 + 0.1).sum() for band in details) / image.size


learned = jmsf.design.optimize_bank(
    "sa4", detail_size, taps=6, balanced=True, optimizer=optax.adam(0.02), steps=200, starts=2
).bank
for name, bank in (("sa4", "sa4"), ("db4", "db4"), ("learned", learned)):
    print(f"{name:8} seen {detail_size(bank):.3f}  unseen {detail_size(bank, unseen):.3f}")
