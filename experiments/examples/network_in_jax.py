"""A small denoising network in Equinox, with its bank fixed and with it trained."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import skimage

import jmsf

PLANE, SIGMA = (-2, -1), 0.1


class Denoiser(eqx.Module):
    """Splits an image into 16 subbands, scales each value by a learned gate, and merges them."""

    lattice: jmsf.design.Lattice
    first: eqx.nn.Conv2d
    second: eqx.nn.Conv2d

    def __init__(self, key: jax.Array):
        self.lattice = jmsf.design.Lattice("haar", taps=6)
        self.first = eqx.nn.Conv2d(16, 16, 3, padding=1, key=key)
        self.second = eqx.nn.Conv2d(16, 16, 1, key=jax.random.fold_in(key, 1))

    def __call__(self, noisy: jax.Array) -> jax.Array:
        bank = self.lattice()
        bands = jmsf.packets(noisy, bank, 2, PLANE)
        gate = jax.nn.sigmoid(self.second(jax.nn.relu(self.first(abs(bands) / SIGMA))))
        return jmsf.from_packets(bands * gate, bank, PLANE)


@jax.jit
def squared_error(network: Denoiser, clean: jax.Array, seed: int) -> jax.Array:
    noisy = clean + SIGMA * jax.random.normal(jax.random.key(seed), clean.shape)
    return ((jax.vmap(network)(noisy) - clean) ** 2).mean()


@jax.jit
def train(network: Denoiser, state: optax.OptState, clean: jax.Array, seed: int, trained: bool):
    slope = jax.grad(squared_error)(network, clean, seed)
    slope = eqx.tree_at(lambda n: n.lattice.angles, slope, trained * slope.lattice.angles)
    change, state = optimizer.update(slope, state)
    return eqx.apply_updates(network, change), state


gravel = jnp.asarray(skimage.data.gravel()) / 255 - 0.5
seen, unseen = gravel.reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(2, 32, 64, 64)
optimizer = optax.adam(0.01)

for trained in (False, True):
    network = Denoiser(jax.random.key(0))
    state = optimizer.init(network)
    for step in range(400):
        network, state = train(network, state, seen[step % 4 :: 4], step, trained)
    psnr = -10 * jnp.log10(squared_error(network, unseen, 400))
    defect = jmsf.analysis.orthogonality_defect(network.lattice())
    print(f"{'trained' if trained else 'fixed':7} bank: {psnr:.2f} dB unseen, defect {defect:.0e}")
