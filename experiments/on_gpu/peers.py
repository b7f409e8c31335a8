"""What a user of PyTorch would write without jmsf. None of it checks anything."""

import torch


def toeplitz(P: torch.Tensor, rows: int, columns: int) -> torch.Tensor:
    count, taps, r, _ = P.shape
    blocks = torch.cat([P[:, 1:].flip(1).mT, P, 0 * P[:, :1]], 1)
    lag = torch.arange(columns) - torch.arange(rows)[:, None]
    index = torch.where(lag.abs() < taps, lag + taps - 1, -1).to(P.device)
    return blocks[:, index].transpose(2, 3).reshape(count, rows * r, columns * r)


def dense_cholesky(P: torch.Tensor, size: int) -> torch.Tensor:
    """Bauer's method on whole matrices, in chunks of about 2 GB."""
    _, taps, r, _ = P.shape
    chunks = P.split(max(2**28 // (size * r) ** 2, 1))
    rows = [
        torch.linalg.cholesky_ex(toeplitz(x, size, size)).L[:, -r:, -taps * r :].clone()
        for x in chunks
    ]
    return torch.cat(rows).unflatten(2, (taps, r)).transpose(1, 2).flip(1)


def cyclic_reduction(P: torch.Tensor) -> torch.Tensor:
    _, taps, r, _ = P.shape
    inner, coupling = toeplitz(P, taps - 1, 2 * taps - 2).chunk(2, -1)
    row, width = torch.cat([inner[:, :r], coupling[:, :r, :r]], -1), inner.shape[-1]

    def whiten(S: torch.Tensor, B: torch.Tensor) -> torch.Tensor:
        return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(S).L, B, upper=False)

    for _ in range(40):
        forward, backward = whiten(inner, torch.cat([coupling, coupling.mT], -1)).chunk(2, -1)
        from_past = forward.mT @ forward
        row[:, :, :width] -= from_past[:, :r]
        inner, coupling = inner - from_past - backward.mT @ backward, backward.mT @ forward
        if coupling.abs().max() < 1e-10:  # what is left is of the order of its square
            break
    return whiten(row[:, :, :r], row).mT.unflatten(1, (taps, r))


def dense_logdet(P: torch.Tensor, size: int) -> torch.Tensor:
    L = torch.linalg.cholesky_ex(toeplitz(P, size, size)).L
    return 2 * L.diagonal(0, -2, -1).log().sum(-1)


def convolution(x: torch.Tensor, filters: torch.Tensor, levels: int) -> torch.Tensor:
    """Every band of a scalar transform that extends the signal by zeros, end to end."""
    bands, taps = [], filters.shape[-1]
    for _ in range(levels):
        padded = torch.nn.functional.pad(x, (taps - 2, taps - 1))
        x, detail = torch.conv1d(padded[:, None], filters[:, None], stride=2).unbind(1)
        bands.append(detail)
    return torch.cat([x, *bands[::-1]], -1)
