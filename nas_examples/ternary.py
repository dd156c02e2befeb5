"""Trains a network of ternary weights on the digits for accuracy itself, which has no gradient.

The whole population is scored in one `vmap` call, on the device that holds the network.
Run it with `python -m nas_examples.ternary [--device cuda]`.
"""

import argparse

import torch
from torch import Tensor, nn
from torch.func import functional_call

from nas_examples.digits import Data
from torch_cmawm import CMAESwM


class TernaryLinear(nn.Module):
    """Each weight is -1, 0 or 1. Each output has a float scale and bias."""

    weight: Tensor
    scale: Tensor
    bias: Tensor

    def __init__(self, layer: nn.Linear) -> None:
        """Rounds a trained layer."""
        super().__init__()
        sizes = layer.weight.detach().abs()
        kept = sizes > 0.7 * sizes.mean(1, keepdim=True)
        self.register_buffer("weight", (layer.weight.sign() * kept).to(torch.int8))
        self.register_buffer("scale", (sizes * kept).sum(1) / kept.sum(1))
        self.register_buffer("bias", layer.bias.detach().clone())

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs @ self.weight.to(inputs.dtype).T * self.scale + self.bias


def train_floats(inputs: Tensor, labels: Tensor) -> nn.Sequential:
    model = nn.Sequential(nn.Linear(64, 12), nn.ReLU(), nn.Linear(12, 10)).to(inputs.device)
    optimizer = torch.optim.AdamW(model.parameters(), 0.01, weight_decay=0.1)
    for _ in range(300):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
    return model


def tune(model: nn.Module, inputs: Tensor, labels: Tensor, generations: int) -> None:
    """Leaves the most accurate weights, scales and biases that it found in `model`."""
    tensors = dict(model.named_buffers())
    weights = [name for name in tensors if name.endswith("weight")]
    floats = [name for name in tensors if name not in weights]
    groups = [
        {"params": [tensors[name] for name in weights], "bounds": (-1, 1), "sigma": 0.2},
        {"params": [tensors[name] for name in floats], "sigma": 0.02},
    ]
    optimizer = CMAESwM(
        groups,
        population_size=64,
        covariance="diagonal",
        maximize=True,
        dtype=torch.float32,
        seed=0,
    )

    def score(*values: Tensor) -> Tensor:
        logits = functional_call(model, dict(zip(weights + floats, values, strict=True)), inputs)
        return (logits.argmax(-1) == labels).float().mean()

    for _ in range(generations):  # nothing in this loop waits for the device
        optimizer.tell(torch.vmap(score)(*optimizer.unflatten(optimizer.ask())))
    best = optimizer.unflatten(optimizer.best_x)
    model.load_state_dict(dict(zip(weights + floats, best, strict=True)))


def main(argv: list[str] | None = None) -> dict[str, list[float]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--generations", type=int, default=600)
    arguments = parser.parse_args(argv)
    torch.manual_seed(0)
    data, results = Data(), {}
    train, test = (
        [tensor.to(arguments.device) for tensor in (images.flatten(1), labels)]
        for images, labels in (data.train.tensors, data.test.tensors)
    )

    def show(name: str, model: nn.Module) -> None:
        results[name] = [float((model(x).argmax(1) == y).float().mean()) for x, y in (train, test)]
        print(f"{name:20} train {results[name][0]:.1%}   test {results[name][1]:.1%}")

    show("float", model := train_floats(*train))
    model = nn.Sequential(*(TernaryLinear(m) if isinstance(m, nn.Linear) else m for m in model))
    show("rounded to ternary", model)
    tune(model, train[0], train[1], arguments.generations)
    show("tuned", model)
    return results


if __name__ == "__main__":
    main()
