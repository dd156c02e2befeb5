"""The training code that the example networks share."""

from typing import Any

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset


def count_parameters(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


class Classifier(L.LightningModule):
    """Trains `layers` on a one-cycle schedule, and logs `val_loss`, `val_acc` and `test_acc`."""

    def __init__(self, layers: nn.Module, lr: float, optimizer: dict[str, Any]) -> None:
        super().__init__()
        self.layers, self.lr, self.optimizer_choice = layers, lr, optimizer

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor], index: int) -> None:
        self._score("val", *batch)

    def test_step(self, batch: list[Tensor], index: int) -> None:
        self._score("test", *batch)

    def _score(self, split: str, inputs: Tensor, labels: Tensor) -> None:
        logits = self(inputs)
        self.log(f"{split}_loss", nn.functional.cross_entropy(logits, labels))
        self.log(f"{split}_acc", (logits.argmax(1) == labels).float().mean())

    def configure_optimizers(self) -> Any:
        choice = self.optimizer_choice
        rate = self.lr * (10 if choice["name"] == "sgd" else 1)  # so one range suits both
        optimizer = (
            torch.optim.SGD(self.parameters(), rate, momentum=choice["momentum"])
            if choice["name"] == "sgd"
            else torch.optim.AdamW(self.parameters(), rate)
        )
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, cycle_momentum=False)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class Splits(L.LightningDataModule):
    """Training, validation and test tensors that fit in memory."""

    def __init__(self, inputs: Tensor, labels: Tensor, sizes: list[int], batch_size: int) -> None:
        super().__init__()
        self.train, self.validation, self.test = (
            TensorDataset(*pair)
            for pair in zip(inputs.split(sizes), labels.split(sizes), strict=True)
        )
        self.batch_size = batch_size

    def train_dataloader(self) -> DataLoader[Any]:
        # Indexing a whole batch at once is many times faster than collating single examples.
        batches = BatchSampler(RandomSampler(self.train), self.batch_size, drop_last=True)
        return DataLoader(self.train, batch_size=None, sampler=batches)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.validation, batch_size=None, sampler=[slice(None)])

    def test_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.test, batch_size=None, sampler=[slice(None)])


def accuracy(model: nn.Module, split: TensorDataset) -> float:
    inputs, labels = split.tensors
    with torch.no_grad():
        return float((model(inputs).argmax(1) == labels).float().mean())


def loss(model: nn.Module, split: TensorDataset) -> float:
    inputs, labels = split.tensors
    with torch.no_grad():
        return float(nn.functional.cross_entropy(model(inputs), labels))
