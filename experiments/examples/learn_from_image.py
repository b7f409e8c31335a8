"""A bank that makes a texture sparse, trained as one part of a model through the transform."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import skimage

import jmsf

jax.config.update("jax_enable_x64", True)

brick = jnp.asarray(skimage.data.brick(), float)
seen, unseen = brick[:128, :128], brick[256:, 256:]


def detail_size(bank: jmsf.FilterBank | str, image: jax.Array) -> jax.Array:
    """A smoothed mean magnitude. At a fixed energy, smaller is sparser."""
    details = jax.tree.leaves(jmsf.wavedec2(image, bank, "periodization", level=2)[1:])
    return sum(jnp.sqrt(band**2 + 0.1).sum() for band in details) / image.size


@eqx.filter_jit
def train(lattice: jmsf.design.Lattice, state: optax.OptState) -> tuple:
    slope = eqx.filter_grad(lambda lattice: detail_size(lattice(), seen))(lattice)
    change, state = optimizer.update(slope, state)
    return eqx.apply_updates(lattice, change), state


lattice = jmsf.design.Lattice("sa4", taps=6)
optimizer = optax.adam(optax.cosine_decay_schedule(0.01, 400))
state = optimizer.init(lattice)
for _ in range(400):
    lattice, state = train(lattice, state)

for name, bank in (("sa4", "sa4"), ("db4", "db4"), ("learned", lattice())):
    print(f"{name:8} seen {detail_size(bank, seen):.3f}  unseen {detail_size(bank, unseen):.3f}")
print(f"orthogonality defect {jmsf.analysis.orthogonality_defect(lattice()):.0e}")
