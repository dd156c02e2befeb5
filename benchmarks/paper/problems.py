"""The paper's eleven problems, as losses with their optimum at 0, and twisted forms of them."""

from dataclasses import dataclass

import torch
from torch import Tensor

MIXED = ["SphereOneMax", "SphereLeadingOnes", "EllipsoidOneMax", "EllipsoidLeadingOnes"]
MIXED += ["SphereInt", "EllipsoidInt"]
INTEGER = ["SphereAllInt", "EllipsoidAllInt"]
BINARY = ["OneMax", "LeadingOnes", "BinVal"]
CONTINUOUS = ["Sphere", "Ellipsoid"]  # not in the paper; a check that nothing is lost there
ALL = [*MIXED, *INTEGER, *BINARY]
TWISTS = ["plain", "shuffled", "rotated"]
TARGET = 1e-10


@dataclass
class Problem:
    """`runs` copies of a problem, each with its own start.

    "shuffled" moves the optimum to a random place, random bits included, and puts the dimensions
    in a random order. "rotated" does so too, and rotates the continuous dimensions, so that the
    ellipsoids are not separable.
    """

    name: str
    n: int
    runs: int
    twist: str = "plain"
    seed: int = 0

    def __post_init__(self) -> None:
        random = torch.Generator().manual_seed(self.seed)
        n, options = self.n, {"generator": random, "dtype": torch.float64}
        self.continuous = n // 2 if self.name in MIXED else n if self.name in CONTINUOUS else 0
        self.binary = not self.name.endswith("Int") and self.name not in CONTINUOUS
        self.start = 1 + 2 * torch.rand(self.runs, n, **options)
        self.optimum = torch.zeros(n, dtype=torch.float64)
        self.order, self.rotation = torch.arange(n), None
        discrete = slice(self.continuous, n)
        if self.twist != "plain":
            self.optimum = 8 * torch.rand(n, **options) - 4
            self.optimum[discrete] = self.optimum[discrete].round()
            self.start = self.optimum + self.start * torch.randn(n, **options).sign()
            self.order = torch.randperm(n, generator=random)
        if self.binary:
            self.start[:, discrete] = 0.5
            self.optimum[discrete] = (self.optimum[discrete] >= 0).double()
        if self.twist == "rotated" and self.continuous:
            square = torch.randn(self.continuous, self.continuous, **options)
            self.rotation = torch.linalg.qr(square).Q
        bit = torch.arange(n)  # BinVal in digits of 50 bits, each of which float64 holds exactly
        self.places = torch.nn.functional.one_hot(bit // 50) * 0.5 ** (bit % 50).double()[:, None]
        self.inverse = self.order.argsort()
        scaled = self.continuous if self.binary else n
        exponents = torch.linspace(0, 1, scaled, dtype=torch.float64)
        self.scales = (1000.0 if "Ellipsoid" in self.name else 1.0) ** exponents

    def groups(self) -> list[dict]:
        """A group for each dimension, as the kinds may come in any order."""
        kind = {"bounds": (0, 1) if self.binary else (-10, 10), "step": 1}
        return [
            {"params": [self.start[:, j].clone()], **(kind if j >= self.continuous else {})}
            for j in self.order.tolist()
        ]

    def errors(self, x: Tensor) -> Tensor:
        return (x if self.twist == "plain" else x[..., self.inverse]) - self.optimum

    def __call__(self, x: Tensor) -> Tensor:
        errors = self.errors(x)
        if self.rotation is not None:
            errors[..., : self.continuous] = errors[..., : self.continuous] @ self.rotation
        loss = (errors[..., : len(self.scales)] * self.scales).square().sum(-1)
        if not self.binary:
            return loss
        wrong = errors[..., self.continuous :].abs()
        if "LeadingOnes" in self.name:
            wrong = wrong.cummax(-1).values
        return loss + wrong.sum(-1)  # for BinVal this only tells when it is solved: see `compare`

    def compare(self, first: Tensor, second: Tensor) -> Tensor:
        """The sign of BinVal's loss of `first` minus that of `second`, exact at any N."""
        difference = (
            self.errors(first).abs() @ self.places - self.errors(second).abs() @ self.places
        ).sign()
        return difference.gather(-1, difference.abs().argmax(-1, keepdim=True))[..., 0]

    def values(
        self, x: Tensor, parent: Tensor | None = None, level: Tensor | None = None
    ) -> Tensor:
        """Numbers in the order of the losses of (R, λ, N) candidates.

        BinVal's own values collide in float64 past N = 53. It gives ranks in the population, or,
        for an elitist whose `parent` has the value `level`, one more or less than that.
        """
        if self.name != "BinVal":
            return self(x)
        if parent is None or level is None:
            return self.compare(x[:, :, None], x[:, None]).sum(-1)
        return level.nan_to_num(posinf=0.0)[:, None] + self.compare(x, parent[:, None])
