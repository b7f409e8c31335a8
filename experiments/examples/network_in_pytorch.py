"""A small denoising network in PyTorch, with its bank fixed and with it trained."""

import skimage
import torch
from torch import nn

import jmsf.torch as jmsf

PLANE, SIGMA = (-2, -1), 0.1


class Denoiser(nn.Module):
    """Splits an image into 16 subbands, scales each value by a learned gate, and merges them."""

    def __init__(self) -> None:
        super().__init__()
        self.lattice = jmsf.Lattice("haar", taps=6)
        self.gate = nn.Sequential(
            nn.Conv2d(16, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 16, 1), nn.Sigmoid()
        )

    def forward(self, noisy: torch.Tensor) -> torch.Tensor:
        bank = self.lattice()
        bands = jmsf.packets(noisy, bank, 2, PLANE)
        return jmsf.from_packets(bands * self.gate(bands.abs() / SIGMA), bank, PLANE)


def squared_error(network: Denoiser, clean: torch.Tensor) -> torch.Tensor:
    return (network(clean + SIGMA * torch.randn_like(clean)) - clean).square().mean()


gravel = torch.tensor(skimage.data.gravel()) / 255 - 0.5
seen, unseen = gravel.reshape(8, 64, 8, 64).transpose(1, 2).reshape(2, 32, 64, 64)

for trained in (False, True):
    torch.manual_seed(0)
    network = Denoiser()
    network.lattice.requires_grad_(trained)
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for step in range(400):
        optimizer.zero_grad()
        squared_error(network, seen[step % 4 :: 4]).backward()
        optimizer.step()
    with torch.no_grad():
        psnr = -10 * squared_error(network, unseen).log10()
    defect = jmsf.analysis.orthogonality_defect(network.lattice())
    print(f"{'trained' if trained else 'fixed':7} bank: {psnr:.2f} dB unseen, defect {defect:.0e}")
